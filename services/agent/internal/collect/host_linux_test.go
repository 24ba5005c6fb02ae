package collect

import (
	"strings"
	"testing"
)

func TestAnInterfaceThatIsAskedForCounts(t *testing.T) {
	const counts = ": 1 0 0 0 0 0 0 0 7 0 0 0 0 0 0 0\n"
	root := tree(t, map[string]string{
		"net/dev": "\n\nlo" + counts + "eth0" + counts + "bond0" + counts, "class/net/eth0/device": "",
	})
	t.Setenv("HOST_PROC", root)
	t.Setenv("HOST_SYS", root)
	for settings, want := range map[string]string{
		`account: a, measure: [{metric: network_sent, resource: r}]`:                            "eth0",
		`account: a, measure: [{metric: network_sent, resource: r}], interfaces: [bond0]`:       "bond0",
		`account: a, measure: [{metric: network_sent, resource: r, match: {interface: bond0}}]`: "bond0",
		`account: "{interface}", measure: [{metric: network_sent, resource: r}]`:                "eth0 bond0",
	} {
		var names []string
		for line := range strings.Lines(read(t, "{type: host, "+settings+"}")) {
			_, name, _ := strings.Cut(strings.Fields(line)[3], "/")
			names = append(names, strings.TrimSuffix(name, `"`))
		}
		if got := strings.Join(names, " "); got != want {
			t.Errorf("%s reads %s", settings, got)
		}
	}
}
