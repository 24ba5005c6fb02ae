package main

import (
	"regexp"
	"strings"
	"testing"
)

// scriptedRun matches a line of a script that runs headroom and expects it to succeed.
var scriptedRun = regexp.MustCompile(`(?m)^(?:exec|await '.*') headroom ([a-z -]+)`)

func TestEveryCommandIsRunByAScript(t *testing.T) {
	root := newRoot()
	scripted := map[string]bool{}
	scripts := strings.Join(readFiles(t, "../../e2e/testdata/scripts/*.txtar"), "\n")
	for _, match := range scriptedRun.FindAllStringSubmatch(scripts, -1) {
		command, _, err := root.Find(strings.Fields(match[1]))
		if err != nil {
			t.Fatalf("%s: %v", match[0], err)
		}
		scripted[command.CommandPath()] = true
	}
	for _, command := range descendants(root) {
		if !scripted[command.CommandPath()] && !onlyHoldsOthers(command) {
			t.Errorf("no script in e2e/testdata/scripts runs %s", command.CommandPath())
		}
	}
}
