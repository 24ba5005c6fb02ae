package collect

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// disks knows how block devices are stacked. The kernel counts a write on each device that it passes, such as
// a logical volume, the array under that and the array's disks. Devices go by their numbers, as in "253:0".
type disks struct {
	folder string
	known  map[string]*stack
}

// stack is a device and those under it.
type stack struct {
	// below has all of them, and bottom the disks among them.
	below, bottom []string
	// noDisk is set for a device in memory, and for one whose bytes go to a file, and are counted on that file's disk.
	noDisk bool
}

func newDisks(sysfs string) *disks {
	return &disks{folder: filepath.Join(sysfs, "dev", "block"), known: map[string]*stack{}}
}

// counted picks, from the devices that a group has used, those that count each byte once.
//
// A volume on one disk is counted on that disk, whose figure also has its other partitions. One on several
// disks is counted itself, since a mirror or a parity disk writes more than the group did.
func (d *disks) counted(used []string) []string {
	candidates := slices.Clone(used)
	for _, device := range used {
		if s := d.stack(device); len(s.bottom) > 1 {
			candidates = without(candidates, s.below...)
		}
	}
	counted := slices.Clone(candidates)
	for _, device := range candidates {
		s := d.stack(device)
		if s.noDisk || len(s.bottom) == 1 && slices.Contains(candidates, s.bottom[0]) {
			counted = without(counted, device)
		} else {
			counted = without(counted, s.below...)
		}
	}
	return counted
}

func without(devices []string, dropped ...string) []string {
	return slices.DeleteFunc(devices, func(device string) bool { return slices.Contains(dropped, device) })
}

func (d *disks) stack(device string) *stack {
	if s := d.known[device]; s != nil {
		return s
	}
	s := &stack{}
	d.known[device] = s
	path, err := filepath.EvalSymlinks(filepath.Join(d.folder, device))
	if err != nil {
		return s // nothing is known to be under it
	}
	s.noDisk = strings.HasPrefix(filepath.Base(path), "zram") || exists(path, "loop", "backing_file")
	for _, lower := range directlyUnder(path) {
		under := d.stack(lower)
		s.below = append(append(s.below, lower), under.below...)
		s.bottom = append(s.bottom, under.bottom...)
		if len(under.below) == 0 {
			s.bottom = append(s.bottom, lower)
		}
	}
	slices.Sort(s.bottom)
	s.bottom = slices.Compact(s.bottom)
	return s
}

// directlyUnder lists the devices that the one at a path is made of. A partition is counted as its whole disk.
func directlyUnder(path string) (devices []string) {
	// The second folder has the paths to an NVMe namespace.
	for _, folder := range []string{"slaves", "multipath"} {
		for _, name := range namesIn(path, folder) {
			lower, err := filepath.EvalSymlinks(filepath.Join(path, folder, name))
			if err != nil {
				continue // it has just been removed
			}
			if exists(lower, "partition") {
				lower = filepath.Dir(lower)
			}
			number, err := os.ReadFile(filepath.Join(lower, "dev"))
			if err == nil {
				devices = append(devices, strings.TrimSpace(string(number)))
			}
		}
	}
	return devices
}
