package collect

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
)

// sysfs returns where Linux describes its devices. HOST_SYS is the usual way to show a container its host's.
func sysfs() string { return cmp.Or(os.Getenv("HOST_SYS"), "/sys") }

// sysfsOf returns the sysfs that goes with a hierarchy of cgroups.
func sysfsOf(cgroups string) string {
	root, inside := strings.CutSuffix(filepath.Clean(cgroups), "/fs/cgroup")
	if inside && exists(root, "dev", "block") {
		return root
	}
	return sysfs()
}

func exists(path ...string) bool {
	_, err := os.Stat(filepath.Join(path...))
	return err == nil
}

// namesIn lists a directory. One that is absent, as most of these are for most devices, is empty.
func namesIn(path ...string) (names []string) {
	entries, _ := os.ReadDir(filepath.Join(path...))
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}
