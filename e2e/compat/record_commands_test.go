//go:build record

package compat

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

// command is an entry of commands.json.
type command struct {
	Path  []string      `json:"path"`
	Flags []commandFlag `json:"flags"`
	// Variables are those that its help names. They hold secrets, and so have no flag.
	Variables []string `json:"variables,omitempty"`
}

type commandFlag struct {
	Name      string `json:"name"`
	Shorthand string `json:"shorthand,omitempty"`
	// Switch is set for a flag that needs no value.
	Switch   bool `json:"switch,omitempty"`
	Required bool `json:"required,omitempty"`
}

var (
	commandSection = regexp.MustCompile(`(?m)^[A-Z][A-Za-z ]+:\n(  .*\n)+`)
	commandLine    = regexp.MustCompile(`(?m)^  ([a-z-]+) +[A-Z]`)
	flagLine       = regexp.MustCompile(`(?m)^  (?:-(\w),|   ) --([a-z-]+)(?:\[\S+\])?( \S)?`)
	variableName   = regexp.MustCompile(`\$(HEADROOM_[A-Z_]+)`)
)

// describeCommands reads a command and those below it from the binary's help.
func describeCommands(t *testing.T, path []string) []command {
	t.Helper()
	help := harness.Start(t, nil, slices.Concat(path, []string{"--help"})...).Succeed()
	// While required flags are missing, the shell's completion offers those alone.
	offered := harness.Start(t, nil, slices.Concat([]string{"__complete"}, path, []string{"-"})...).Succeed()
	described := command{Path: append([]string{}, path...)}
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		described.Flags = append(described.Flags, commandFlag{
			Name:      match[2],
			Shorthand: match[1],
			Switch:    match[3] == "",
			Required:  !strings.Contains(offered, "--help\t") && strings.Contains(offered, "--"+match[2]+"\t"),
		})
	}
	if len(described.Flags) == 0 {
		t.Fatalf("found no flag in the help of %v", path)
	}
	for _, match := range variableName.FindAllStringSubmatch(help, -1) {
		described.Variables = append(described.Variables, match[1])
	}
	slices.Sort(described.Variables)
	described.Variables = slices.Compact(described.Variables)

	all := []command{described}
	for _, section := range commandSection.FindAllString(help, -1) {
		if strings.HasPrefix(section, "Examples:") {
			continue
		}
		for _, match := range commandLine.FindAllStringSubmatch(section, -1) {
			if match[1] != "headroom" {
				all = append(all, describeCommands(t, slices.Concat(path, match[1:]))...)
			}
		}
	}
	return all
}
