package collect

import (
	"fmt"
	"maps"
	"path"
	"strings"
	"testing"
)

// blockDevices lays out a sysfs. Each line has a device's folder and its number, and then those that it is made of.
func blockDevices(lines ...string) map[string]string {
	files := map[string]string{}
	for _, line := range lines {
		words := strings.Fields(line)
		folder := "devices/" + words[0]
		files[folder+"/dev"] = words[1] + "\n"
		files["dev/block/"+words[1]] = "->" + folder
		if strings.Contains(words[0], "/") {
			files[folder+"/partition"] = "1\n"
		}
		for _, lower := range words[2:] {
			files[folder+"/slaves/"+path.Base(lower)] = "->devices/" + lower
		}
	}
	return files
}

func TestStackedDisksCountOnce(t *testing.T) {
	files := blockDevices(
		"sda 8:0", "sda/sda2 8:2", "dm-0 253:0 sda/sda2", "dm-1 253:1 dm-0",
		"sdb 8:16", "sdb/sdb1 8:17", "sdb/sdb2 8:18", "sdc 8:32", "md0 9:0 sdb/sdb1 sdc", "dm-2 253:2 md0",
		"dm-3 253:3 md0", "dm-4 253:4 sdb/sdb2", "zram0 252:0", "loop0 7:0",
	)
	maps.Copy(files, map[string]string{
		"devices/loop0/loop/backing_file": "/image\n", "fs/cgroup/cgroup.controllers": "io\n",
		"fs/cgroup/acme/io.stat": "253:0 rbytes=0 wbytes=7\n8:0 rbytes=0 wbytes=7\n",
	})
	root := tree(t, files)
	for used, want := range map[string]string{
		"8:0 8:16":                  "8:0 8:16",
		"253:1 253:0 8:0":           "8:0",
		"253:1 253:0":               "253:1",
		"9:0 8:16 8:32":             "9:0",
		"253:2 253:3 9:0 8:16 8:32": "253:2 253:3",
		"253:4 9:0 8:16 8:32 8:0":   "253:4 9:0 8:0",
		"252:0 7:0 8:0 259:9":       "8:0 259:9",
	} {
		if got := strings.Join(newDisks(root).counted(strings.Fields(used)), " "); got != want {
			t.Errorf("of %s, %s are counted, not %s", used, got, want)
		}
	}
	got := read(t, fmt.Sprintf(`{type: cgroup, root: %q, groups: "{t}", account: "{t}", measure: [
  {metric: io_written, resource: all}, {metric: io_written, match: {device: "253:0"}, resource: volume}]}`,
		root+"/fs/cgroup"))
	if got != "acme volume \"\" \"box/acme/253:0\" counter 7B []\nacme all \"\" \"box/acme/8:0\" counter 7B []\n" {
		t.Errorf("read:\n%s", got)
	}
}

func TestStackedInterfacesCountOnce(t *testing.T) {
	for _, c := range []struct{ entries, names, want string }{
		{
			"eth0/device eth1/device eth0/master=uplink eth1/master=uplink uplink/lower_eth0 lan/lower_uplink",
			"eth0 eth1 uplink lan docker0 guest", "eth0 eth1",
		},
		{"eth0/device enP1/device enP1/master=eth0 eth0/lower_enP1", "eth0 enP1", "eth0"},
		{"eth0/device port1/device port1/lower_eth0", "eth0 port1", "eth0"},
		{"eth0/mtu storage/lower_eth0", "eth0 storage docker0 veth12", "eth0"},
		{"", "en0 bridge0 utun3 bond0 en0.12", "en0"},
		{"", "tap0", "tap0"},
	} {
		files := map[string]string{}
		for entry := range strings.FieldsSeq(c.entries) {
			name, target, _ := strings.Cut(entry, "=")
			files["class/net/"+name] = "->class/net/" + target
		}
		if got := strings.Join(outermost(tree(t, files), strings.Fields(c.names)), " "); got != c.want {
			t.Errorf("of %s, %s are counted, not %s", c.names, got, c.want)
		}
	}
}
