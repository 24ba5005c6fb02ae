package collect

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// virtualName matches the usual names of bonds, bridges, VLANs, tunnels and guests' ports, on Linux and macOS.
var virtualName = regexp.MustCompile(
	`^(bond|team|br|virbr|docker|cni|flannel|cali|veth|vnet|vmenet|vlan|vxlan|u?tun|tap|wg|tailscale|ifb)|\.\d+$`)

// outermost picks the interfaces by which traffic leaves the machine. The kernel counts a packet on
// each one that it passes, such as a container's port, a bridge, a VLAN, a bond and the bond's card.
func outermost(sysfs string, names []string) []string {
	folder := filepath.Join(sysfs, "class", "net")
	cards := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !exists(folder, name, "device") })
	if len(cards) > 0 {
		return slices.DeleteFunc(slices.Clone(cards), func(name string) bool { return insideCard(folder, name, cards) })
	}
	// A container has no card, and other systems have no sysfs.
	plain := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		return virtualName.MatchString(name) || len(lowerInterfaces(folder, name)) > 0
	})
	if len(plain) == 0 {
		return names
	}
	return plain
}

// insideCard reports whether another card's figures include this one's. On Azure, the synthetic card's include
// those of the accelerated one that it is the master of. The card behind a switch chip has those of the chip's ports.
func insideCard(folder, name string, cards []string) bool {
	carries := func(lower string) bool { return slices.Contains(cards, lower) && masterOf(folder, lower) != name }
	return slices.Contains(cards, masterOf(folder, name)) || slices.ContainsFunc(lowerInterfaces(folder, name), carries)
}

func masterOf(folder, name string) string {
	target, err := os.Readlink(filepath.Join(folder, name, "master"))
	if err != nil {
		return ""
	}
	return filepath.Base(target)
}

func lowerInterfaces(folder, name string) (lower []string) {
	for _, entry := range namesIn(folder, name) {
		if other, found := strings.CutPrefix(entry, "lower_"); found {
			lower = append(lower, other)
		}
	}
	return lower
}
