// Package collect reads a machine's usage: from the host, from cgroups, from a
// Prometheus endpoint, or from a command. Each yields readings one at a time, so
// that a large endpoint is never held in memory.
package collect

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Kind says how a reading becomes records.
type Kind string

// The kinds.
const (
	// Level is reported as it is read, and as 0 once it is gone.
	Level Kind = "level"
	// Counter only rises, and is reported as it is read.
	Counter Kind = "counter"
	// Rate is a counter whose rise per second is reported as a level.
	Rate Kind = "rate"
	// Verbatim is a whole record, passed on once.
	Verbatim Kind = "verbatim"
)

// Metered returns the kind that the catalog must give a resource that is read this way.
func (k Kind) Metered() catalog.Kind {
	if k == Counter {
		return catalog.Counter
	}
	return catalog.Level
}

// Reading is one figure. Unless it is Verbatim, its record has no time, and Value is its quantity.
type Reading struct {
	usage.Record
	Kind  Kind
	Value exact.Quantity
	// Noise is the largest change that is too small to trigger an early report.
	Noise exact.Quantity
	// Fault, if set, is why there is no value. The record then names the series, if that much is known.
	Fault error
}

// Collector takes readings. Each is valid only until yield returns. What is wrong with one sample is that
// reading's Fault, and the others go on. After an error the readings are incomplete, so
// a missing series must not be taken to have ended.
type Collector func(ctx context.Context, yield func(*Reading) error) error

// Config is one collector of an agent's file.
type Config struct {
	// Type is host, cgroup, prometheus or command.
	Type string `yaml:"type"`
	// Name tells collectors apart in logs and on disk. The default is Type.
	Name string `yaml:"name"`
	// Probe is how often it is read between reports, to catch a sharp change. Default 5s.
	Probe time.Duration `yaml:"probe"`
	// Timeout bounds one reading. Default 10s.
	Timeout time.Duration `yaml:"timeout"`

	// These may name labels, as in "{namespace}". A reading with no account is left out.
	Account    string            `yaml:"account"`
	User       string            `yaml:"user"`
	Instance   string            `yaml:"instance"`
	Attributes map[string]string `yaml:"attributes"`
	Measure    []Measure         `yaml:"measure"`

	// Disks and Interfaces are the host's mount points (default /) and network interfaces (default the physical ones).
	Disks      []string `yaml:"disks"`
	Interfaces []string `yaml:"interfaces"`
	// Groups is a pattern of cgroups under Root (default /sys/fs/cgroup), such as "tenants/{tenant}/*".
	Root   string `yaml:"root"`
	Groups string `yaml:"groups"`
	// URL is a Prometheus endpoint, and BearerFile holds a token for it.
	URL        string `yaml:"url"`
	BearerFile string `yaml:"bearer_file"`
	// Run is a program and its arguments.
	Run []string `yaml:"run"`
}

// Measure maps a metric to a resource.
type Measure struct {
	Metric   string `yaml:"metric"`
	Resource string `yaml:"resource"`
	// Match keeps only the samples that have these labels.
	Match map[string]string `yaml:"match"`
	// Kind (default level) and Unit are for Prometheus. The other collectors know their own.
	Kind  Kind   `yaml:"kind"`
	Unit  string `yaml:"unit"`
	Noise string `yaml:"noise"`

	noise exact.Quantity
}

// The metrics of the host and of a cgroup.
var (
	cpuMetric     = Measure{Kind: Rate, Noise: "0.1"}
	sizeMetric    = Measure{Kind: Level, Unit: "B", Noise: "16777216"}
	trafficMetric = Measure{Kind: Counter, Unit: "B"}

	builtin = map[string]map[string]Measure{
		"host": {
			"cpu":              cpuMetric,
			"cpus":             {Kind: Level},
			"memory":           sizeMetric,
			"memory_total":     sizeMetric,
			"disk":             sizeMetric,
			"network_sent":     trafficMetric,
			"network_received": trafficMetric,
		},
		"cgroup": {
			"cpu":        cpuMetric,
			"memory":     sizeMetric,
			"pids":       {Kind: Level, Noise: "8"},
			"io_read":    trafficMetric,
			"io_written": trafficMetric,
		},
	}
)

// Check fills in the defaults, and returns all that is wrong.
func (c *Config) Check() (problems []error) {
	fail := func(format string, arguments ...any) { problems = append(problems, fmt.Errorf(format, arguments...)) }
	for _, key := range []struct {
		name, owner   string
		given, needed bool
	}{
		{"disks", "host", c.Disks != nil, false}, {"interfaces", "host", c.Interfaces != nil, false},
		{"root", "cgroup", c.Root != "", false}, {"groups", "cgroup", c.Groups != "", true},
		{"url", "prometheus", c.URL != "", true}, {"bearer_file", "prometheus", c.BearerFile != "", false},
		{"run", "command", len(c.Run) > 0, true},
	} {
		if key.given && c.Type != key.owner {
			fail("%s is only for the type %s", key.name, key.owner)
		} else if !key.given && key.needed && c.Type == key.owner {
			fail("%s is missing", key.name)
		}
	}
	if _, err := c.Collector(""); err != nil {
		problems = append(problems, err)
	}
	switch printed := c.Type == "command"; {
	case printed && len(c.Measure) > 0:
		fail("a command names its own resources, and takes no measure")
	case !printed && (c.Account == "" || len(c.Measure) == 0):
		fail("account and measure are needed")
	}
	for i := range c.Measure {
		if err := c.Measure[i].check(builtin[c.Type]); err != nil {
			fail("measure %d: %w", i+1, err)
		}
	}
	return problems
}

func (m *Measure) check(known map[string]Measure) (err error) {
	own, found := known[m.Metric]
	switch {
	case m.Metric == "" || m.Resource == "":
		return errors.New("metric and resource are needed")
	case known != nil && !found:
		return fmt.Errorf("metric %q is none of %s", m.Metric, strings.Join(slices.Sorted(maps.Keys(known)), ", "))
	case found && m.Metric == "cpu" && m.Kind == Counter:
		m.Unit = "s"
	case found && (m.Kind != "" || m.Unit != ""):
		return fmt.Errorf("metric %q has its own kind and unit", m.Metric)
	case found:
		m.Kind = own.Kind
		m.Unit = own.Unit
	case m.Kind == "":
		m.Kind = Level
	case m.Kind != Level && m.Kind != Counter && m.Kind != Rate:
		return fmt.Errorf("kind %q is not level, counter or rate", m.Kind)
	}
	if m.Noise == "" {
		m.Noise = own.Noise
	}
	if m.Noise != "" {
		m.noise, err = exact.ParseQuantity(m.Noise)
		if err != nil {
			return fmt.Errorf("noise: %w", err)
		}
	}
	return nil
}

// Collector returns the collector for a Config that has passed Check. agent is the agent's name.
func (c *Config) Collector(agent string) (Collector, error) {
	m, err := newMapper(c, agent)
	if err != nil {
		return nil, err
	}
	switch c.Type {
	case "host":
		return m.collector(c.readHost), nil
	case "cgroup":
		groups, err := newGroups(c)
		if err != nil {
			return nil, err
		}
		return m.collector(groups.read), nil
	case "prometheus":
		return m.collector(c.scrape), nil
	case "command":
		return m.runCommand, nil
	}
	return nil, fmt.Errorf("type %q is not host, cgroup, prometheus or command", c.Type)
}

func (c *Config) wants(metric string) bool {
	return slices.ContainsFunc(c.Measure, func(m Measure) bool { return m.Metric == metric })
}
