package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func helpOf(t *testing.T, args ...string) string {
	t.Helper()
	var out strings.Builder
	root := newRoot()
	root.SetOut(&out)
	root.SetArgs(append(args, "--help"))
	if err := root.Execute(); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestHelpHasOneUsageAndPlainSwitches(t *testing.T) {
	root := newRoot()
	for _, command := range append(descendants(root), root) {
		help := helpOf(t, strings.Fields(command.CommandPath())[1:]...)
		if strings.Count(help, "Usage:") != 1 || strings.Contains(help, "[=") {
			t.Errorf("the help of %s is:\n%s", command.CommandPath(), help)
		}
	}
}

func TestHelpDescribesFlags(t *testing.T) {
	help := strings.Join(strings.Fields(helpOf(t, "invoices", "export")+helpOf(t, "tokens", "create")), " ")
	for _, want := range []string{
		`-o, --output file the file to write (default "-")`,
		"--json print JSON -o,",
		"monitor] (required)",
	} {
		if !strings.Contains(help, want) {
			t.Errorf("no %q in: %s", want, help)
		}
	}
}

func TestEveryCommandHasExamplesThatParse(t *testing.T) {
	for _, command := range descendants(newRoot()) {
		if command.Example == "" && !onlyHoldsOthers(command) {
			t.Errorf("%s has no example", command.CommandPath())
		}
		for line := range strings.Lines(strings.ReplaceAll(command.Example, "\\\n", "")) {
			if err := checkExample(command.CommandPath(), line); err != nil {
				t.Errorf("%s: %v", strings.TrimSpace(line), err)
			}
		}
	}
}

// quotedText is an argument in single quotes.
var quotedText = regexp.MustCompile(`'[^']*'`)

func checkExample(path, line string) error {
	args := strings.Fields(quotedText.ReplaceAllString(line, "text"))[1:]
	if redirection := slices.Index(args, ">"); redirection >= 0 {
		args = args[:redirection]
	}
	command, args, err := newRoot().Find(args)
	if err != nil {
		return err
	}
	if command.CommandPath() != path {
		return fmt.Errorf("it is not an example of %s", path)
	}
	if err := command.ParseFlags(args); err != nil {
		return err
	}
	return errors.Join(command.ValidateArgs(command.Flags().Args()), command.ValidateRequiredFlags())
}
