package main

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// releasedCommand is an entry of a baseline's commands.json, which e2e/compat records.
type releasedCommand struct {
	Path      []string
	Flags     []releasedFlag
	Variables []string
}

type releasedFlag struct {
	Name, Shorthand  string
	Switch, Required bool
}

func TestReleasedCommandsRemain(t *testing.T) {
	sources := strings.Join(readFiles(t, "*.go"), "")
	for _, baseline := range readFiles(t, "../../e2e/compat/releases/*/commands.json") {
		var commands []releasedCommand
		if err := json.Unmarshal([]byte(baseline), &commands); err != nil || len(commands) == 0 {
			t.Fatalf("a baseline has no commands: %v", err)
		}
		for _, released := range commands {
			t.Run(strings.Join(append([]string{"headroom"}, released.Path...), " "), func(t *testing.T) {
				checkCommandRemains(t, released)
				for _, name := range released.Variables {
					if !strings.Contains(sources, strconv.Quote(name)) {
						t.Errorf("%s is no longer read", name)
					}
				}
			})
		}
	}
}

func checkCommandRemains(t *testing.T, released releasedCommand) {
	t.Helper()
	wasRequired := map[string]bool{}
	for _, flag := range released.Flags {
		wasRequired[flag.Name] = flag.Required
		t.Run(flag.Name, func(t *testing.T) { checkFlagRemains(t, findCommand(t, released.Path), flag) })
	}
	for _, flag := range visibleFlags(findCommand(t, released.Path).Flags()) {
		if isRequired(flag) && !wasRequired[flag.Name] {
			t.Errorf("--%s is newly required", flag.Name)
		}
	}
}

// sampleValues has a valid value for each type of flag.
var sampleValues = map[string]string{
	"bool": "true", "int": "7", "duration": "7s", "size": "7MiB",
	"string": "text", "stringArray": "a=b", "stringToString": "a=b",
}

func checkFlagRemains(t *testing.T, command *cobra.Command, released releasedFlag) {
	t.Helper()
	flag := command.Flags().Lookup(released.Name)
	if flag == nil {
		t.Fatalf("--%s has gone", released.Name)
	}
	if released.Shorthand != "" && flag.Shorthand != released.Shorthand {
		t.Errorf("-%s no longer stands for --%s", released.Shorthand, flag.Name)
	}
	if isSwitch := flag.NoOptDefVal != ""; isSwitch != released.Switch {
		t.Errorf("--%s has changed between a switch and a flag with a value", flag.Name)
	}
	variable := "HEADROOM_" + strings.ToUpper(strings.ReplaceAll(released.Name, "-", "_"))
	t.Setenv(variable, sampleValues[flag.Value.Type()])
	if err := command.Root().PersistentPreRunE(command, nil); err != nil || !flag.Changed {
		t.Errorf("%s no longer sets --%s (%v)", variable, flag.Name, err)
	}
}

// findCommand returns a command of a new tree, with the commands and flags that cobra adds as it runs.
func findCommand(t *testing.T, path []string) *cobra.Command {
	t.Helper()
	root := newRoot()
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	command, rest, err := root.Find(path)
	if err != nil || len(rest) > 0 {
		t.Fatal("the command has gone")
	}
	command.InitDefaultHelpFlag()
	command.InitDefaultVersionFlag()
	return command
}
