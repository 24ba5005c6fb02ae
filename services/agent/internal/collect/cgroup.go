package collect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// groups reads the cgroup v2 groups that match a pattern.
type groups struct {
	config *Config
	root   string
	// levels has a pattern for each directory level. Their capture groups are the labels listed in names.
	levels []*regexp.Regexp
	names  []string
}

func newGroups(c *Config) (*groups, error) {
	g := &groups{config: c, root: cmp.Or(c.Root, "/sys/fs/cgroup")}
	for level := range strings.SplitSeq(strings.Trim(c.Groups, "/"), "/") {
		pieces, err := parseTemplate(level)
		if err != nil {
			return nil, fmt.Errorf("groups: %w", err)
		}
		for i, piece := range pieces {
			pieces[i] = strings.ReplaceAll(regexp.QuoteMeta(piece), `\*`, ".*")
			if i%2 == 1 {
				pieces[i] = "(.+?)"
				g.names = append(g.names, piece)
			}
		}
		pattern, err := regexp.Compile("^" + strings.Join(pieces, "") + "$")
		if err != nil {
			return nil, fmt.Errorf("groups: %w", err)
		}
		g.levels = append(g.levels, pattern)
	}
	return g, nil
}

// gone reports whether err means that the group was removed while it was being read.
func gone(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENODEV) }

func (g *groups) read(ctx context.Context, yield visitor) error {
	// Without this, a wrong or unmounted root would look like every group having ended.
	if _, err := os.Stat(filepath.Join(g.root, "cgroup.controllers")); err != nil {
		return fmt.Errorf("%s is not a cgroup v2 hierarchy: %w", g.root, err)
	}
	round := groupsRound{groups: g, disks: newDisks(sysfsOf(g.root))}
	return round.walk(ctx, "", 0, nil, yield)
}

// groupsRound is one reading of the groups.
type groupsRound struct {
	*groups
	disks *disks
}

func (g *groupsRound) walk(ctx context.Context, path string, depth int, labels []label, yield visitor) error {
	if depth == len(g.levels) {
		return g.readGroup(path, append(labels, label{Name: "path", Value: path}), yield)
	}
	entries, err := os.ReadDir(filepath.Join(g.root, path))
	if gone(err) {
		return nil
	}
	if err != nil && depth > 0 {
		return yield(&sample{fault: err})
	}
	if err != nil {
		return err
	}
	for _, entry := range entries {
		captured := g.levels[depth].FindStringSubmatch(entry.Name())
		if captured == nil || !entry.IsDir() {
			continue
		}
		own := slices.Clip(labels)
		for _, value := range captured[1:] {
			own = append(own, label{Name: g.names[len(own)], Value: value})
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := g.walk(ctx, filepath.Join(path, entry.Name()), depth+1, own, yield); err != nil {
			return err
		}
	}
	return nil
}

// cgroupFiles says where each metric is: a file of one number, or a key's number in it.
var cgroupFiles = []struct{ metric, file, key, exponent string }{
	{"cpu", "cpu.stat", "usage_usec", "e-6"}, {"memory", "memory.current", "", ""}, {"pids", "pids.current", "", ""},
	{"io_read", "io.stat", "rbytes", ""}, {"io_written", "io.stat", "wbytes", ""},
}

func (g *groupsRound) readGroup(path string, labels []label, yield visitor) error {
	for _, source := range cgroupFiles {
		if !g.config.wants(source.metric) {
			continue
		}
		file := filepath.Join(g.root, path, source.file)
		text, err := os.ReadFile(file)
		if gone(err) {
			if _, err := os.Stat(filepath.Dir(file)); gone(err) {
				return nil
			}
			err = fmt.Errorf("is its controller enabled? %w", err)
		}
		samples := []sample{{labels: labels, part: path, fault: err}}
		if err == nil {
			samples = g.samples(path, labels, cgroupFigures(string(text), source.key), source.exponent)
		}
		for i := range samples {
			s := &samples[i]
			s.metric = source.metric
			if s.fault != nil {
				s.fault = fmt.Errorf("cgroup %s: %s: %w", path, source.file, s.fault)
			}
			if err := yield(s); err != nil {
				return err
			}
		}
	}
	return nil
}

// samples makes a sample of each figure in one of a group's files.
func (g *groupsRound) samples(path string, labels, figures []label, exponent string) []sample {
	var devices []string
	for _, figure := range figures {
		if figure.Name != "" {
			devices = append(devices, figure.Name)
		}
	}
	counted := g.disks.counted(devices)
	samples := make([]sample, len(figures))
	for i, figure := range figures {
		s := sample{labels: labels, part: path}
		if figure.Name != "" {
			s.labels = append(slices.Clip(labels), label{Name: "device", Value: figure.Name})
			s.part = path + "/" + figure.Name
		}
		if figure.Name != "" && !slices.Contains(counted, figure.Name) {
			s.repeats = "device"
		}
		if _, err := strconv.ParseUint(figure.Value, 10, 64); err != nil {
			s.fault = fmt.Errorf("%.40q is not a count", figure.Value)
		} else {
			s.setValue(figure.Value + exponent)
		}
		samples[i] = s
	}
	return samples
}

// cgroupFigures finds a key in lines of "KEY N" or of "DEVICE KEY=N ...", and names each figure by its device.
func cgroupFigures(text, key string) (figures []label) {
	if key == "" {
		return []label{{Value: strings.TrimSpace(text)}}
	}
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) == 2 && fields[0] == key {
			return []label{{Value: fields[1]}}
		}
		for _, field := range fields {
			if value, found := strings.CutPrefix(field, key+"="); found {
				figures = append(figures, label{Name: fields[0], Value: value})
			}
		}
	}
	return figures
}
