package agent

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/metering/sampling"
	"github.com/headroom-metering/headroom/internal/platform/configfile"
	"github.com/headroom-metering/headroom/services/agent/internal/collect"
)

// Config is an agent's file.
type Config struct {
	// Name distinguishes it from its cloud's other agents. The default is the host name.
	Name  string `yaml:"name"`
	Cloud string `yaml:"cloud"`
	// NATS lists servers or leaf nodes, with commas between. Default nats://127.0.0.1:4222.
	NATS string `yaml:"nats"`
	// TokenFile is read in place of $HEADROOM_TOKEN.
	TokenFile string `yaml:"token_file"`
	TLS       TLS    `yaml:"tls"`
	// State is the directory for the spool, and for what a restart must remember. Default ~/.local/state/headroom.
	State string `yaml:"state"`
	// Spool bounds the usage that may wait on disk for NATS. Default 256MiB.
	Spool string `yaml:"spool"`
	// Heartbeat is how often it checks in. Default 10s.
	Heartbeat time.Duration `yaml:"heartbeat"`
	// SilentAfter is how long it may go without checking in before an alert fires. The default is six heartbeats.
	SilentAfter time.Duration `yaml:"silent_after"`
	// Sharp is the percentage by which a level must change to be pushed at once. Default 25; 100 for never.
	Sharp int64 `yaml:"sharp"`
	// Account and User are the collectors' defaults.
	Account    string           `yaml:"account"`
	User       string           `yaml:"user"`
	Collectors []collect.Config `yaml:"collectors"`
	// Hooks holds a program and its arguments for each kind of command.
	Hooks map[command.Kind][]string `yaml:"hooks"`
	// HookTimeout bounds one run of a hook. Default 5m.
	HookTimeout time.Duration `yaml:"hook_timeout"`

	spoolBytes int64
}

// TLS names PEM files: the certificates to trust, and the agent's own if the server asks for one.
type TLS struct {
	CA   string `yaml:"ca"`
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
}

// Overrides are the settings that can also come from the command line, where they win.
type Overrides struct{ Name, Cloud, NATS, TokenFile, CA, State, Account, User string }

const (
	shortestPause = 100 * time.Millisecond
	longestPause  = 24 * time.Hour
)

// ParseConfig reads the text of the file called name, and reports all that is wrong with it.
func ParseConfig(name string, text []byte, o Overrides) (*Config, error) {
	c := &Config{}
	if err := configfile.Decode(name, text, c); err != nil {
		return nil, err
	}
	// If the host name or home directory is unknown, check reports the setting as missing.
	host, _ := os.Hostname()
	if home, err := os.UserHomeDir(); c.State == "" && err == nil {
		c.State = filepath.Join(home, ".local", "state", "headroom")
	}
	c.Name = cmp.Or(o.Name, c.Name, host)
	c.Cloud = cmp.Or(o.Cloud, c.Cloud)
	c.NATS = cmp.Or(o.NATS, c.NATS, "nats://127.0.0.1:4222")
	c.TokenFile = cmp.Or(o.TokenFile, c.TokenFile)
	c.TLS.CA = cmp.Or(o.CA, c.TLS.CA)
	c.State = cmp.Or(o.State, c.State)
	c.Account = cmp.Or(o.Account, c.Account)
	c.User = cmp.Or(o.User, c.User)
	c.Sharp = cmp.Or(c.Sharp, sampling.DefaultSharp)
	problems := c.check()
	for i := 0; i < len(problems) && name != ""; i++ {
		problems[i] = fmt.Errorf("%s: %w", name, problems[i])
	}
	return c, errors.Join(problems...)
}

func (c *Config) check() (problems []error) {
	fail := func(format string, arguments ...any) { problems = append(problems, fmt.Errorf(format, arguments...)) }
	pause := func(key string, value *time.Duration, fallback time.Duration) {
		*value = cmp.Or(*value, fallback)
		if *value < shortestPause || *value > longestPause {
			fail("%s must be from %v to %v", key, shortestPause, longestPause)
		}
	}
	for _, setting := range [][2]string{{"name", c.Name}, {"cloud", c.Cloud}, {"state", c.State}} {
		if setting[1] == "" {
			fail("%s is missing: set it in the agent's file, or with --%[1]s", setting[0])
		}
	}
	size, err := humanize.ParseBytes(cmp.Or(c.Spool, "256MiB"))
	c.spoolBytes = int64(size)
	if err != nil || c.spoolBytes < 16<<10 {
		fail("spool %q is not a size of 16KiB or more", c.Spool)
	}
	pause("heartbeat", &c.Heartbeat, 10*time.Second)
	pause("silent_after", &c.SilentAfter, 6*c.Heartbeat)
	pause("hook_timeout", &c.HookTimeout, 5*time.Minute)
	if c.SilentAfter < 2*c.Heartbeat {
		fail("silent_after must be at least two heartbeats")
	}
	if c.Sharp < 0 || c.Sharp > 100 {
		fail("sharp must be a percentage from 1 to 100")
	}
	if (c.TLS.Cert == "") != (c.TLS.Key == "") {
		fail("tls needs both cert and key, or neither")
	}
	for _, kind := range slices.Sorted(maps.Keys(c.Hooks)) {
		if !slices.Contains(command.Hooks, kind) {
			fail("hook %q is none of %v", kind, command.Hooks)
		} else if len(c.Hooks[kind]) == 0 {
			fail("hook %s names no program", kind)
		}
	}
	named := map[string]bool{}
	for i := range c.Collectors {
		one := &c.Collectors[i]
		one.Name = cmp.Or(one.Name, one.Type)
		one.Account = cmp.Or(one.Account, c.Account)
		one.User = cmp.Or(one.User, c.User)
		place := fmt.Sprintf("collector %d (%s)", i+1, one.Name)
		if named[one.Name] {
			fail("%s needs a name of its own", place)
		}
		named[one.Name] = true
		pause(place+": probe", &one.Probe, 5*time.Second)
		pause(place+": timeout", &one.Timeout, 10*time.Second)
		for _, problem := range one.Check() {
			fail("%s: %w", place, problem)
		}
	}
	return problems
}
