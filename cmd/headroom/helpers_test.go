package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// readFiles returns the text of each file that matches a pattern, other than Go tests.
func readFiles(t *testing.T, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(pattern)
	if err != nil || len(paths) == 0 {
		t.Fatalf("nothing matches %s: %v", pattern, err)
	}
	var texts []string
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		texts = append(texts, string(text))
	}
	return texts
}

// descendants returns every command below one, each before its own.
func descendants(command *cobra.Command) []*cobra.Command {
	var all []*cobra.Command
	for _, child := range command.Commands() {
		all = append(all, child)
		all = append(all, descendants(child)...)
	}
	return all
}

// onlyHoldsOthers reports whether a command was made by parent, and so does nothing but print its help.
func onlyHoldsOthers(command *cobra.Command) bool {
	return command.HasSubCommands() && !command.HasAvailableLocalFlags()
}
