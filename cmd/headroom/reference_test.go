package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/headroom-metering/headroom/internal/ingest/files"
)

const referencePath = "../../docs/commands.md"

var update = flag.Bool("update", false, "write the command reference")

func TestCommandReferenceIsCurrent(t *testing.T) {
	want := commandReference()
	if *update {
		if err := os.WriteFile(referencePath, []byte(want), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	got, err := os.ReadFile(referencePath)
	if err != nil || string(got) != want {
		t.Errorf("docs/commands.md is out of date: run make generate (%v)", err)
	}
}

const referencePreface = `# Commands

<!-- make generate writes this page from the help in cmd/headroom. Edit that instead. -->

Every flag can be set by a variable: ~--nats-listen~ by ~HEADROOM_NATS_LISTEN~, and so on. ~headroom COMMAND --help~
prints what is here, and ~headroom completion bash~ (or ~zsh~, ~fish~, ~powershell~) a completion script.
`

// sharedFlags are flags that several commands take. The reference describes them once.
type sharedFlags struct {
	title string
	flags []*pflag.Flag
}

func allSharedFlags() []sharedFlags {
	collect := func(title string, add func(*cobra.Command)) sharedFlags {
		command := &cobra.Command{}
		add(command)
		return sharedFlags{title, visibleFlags(command.Flags())}
	}
	return []sharedFlags{
		collect("Client flags", func(command *cobra.Command) { addRemote(command) }),
		collect("Input flags", func(command *cobra.Command) { new(files.Options).AddFlags(command.Flags()) }),
		collect("External server flags", new(externalFlags).addFlags),
	}
}

func commandReference() string {
	var page strings.Builder
	page.WriteString(strings.ReplaceAll(referencePreface, "~", "`"))
	root := newRoot()
	for _, group := range root.Groups() {
		fmt.Fprintf(&page, "\n| %s | |\n|---|---|\n", group.ID)
		for _, command := range root.Commands() {
			if command.GroupID == group.ID {
				fmt.Fprintf(&page, "| [`%s`](#headroom-%[1]s) | %s |\n", command.Name(), command.Short)
			}
		}
	}
	for _, shared := range allSharedFlags() {
		fmt.Fprintf(&page, "\n## %s\n", shared.title)
		writeFlags(&page, shared.flags)
	}
	for _, command := range descendants(root) {
		writeCommand(&page, command)
	}
	return page.String()
}

func writeCommand(page *strings.Builder, command *cobra.Command) {
	heading := "###"
	if !command.Parent().HasParent() {
		heading = "##"
	}
	fmt.Fprintf(page, "\n%s %s\n\n%s.\n", heading, command.CommandPath(), command.Short)
	if onlyHoldsOthers(command) {
		return
	}
	if command.Long != "" {
		fmt.Fprintf(page, "\n%s\n", command.Long)
	}
	example := strings.ReplaceAll("\n"+command.Example, "\n  ", "\n")
	fmt.Fprintf(page, "\nUsage: `%s`\n\n```sh%s\n```\n", command.UseLine(), example)

	own := visibleFlags(command.Flags())
	var links []string
	for _, shared := range allSharedFlags() {
		others := slices.DeleteFunc(slices.Clone(own), shared.has)
		if len(own)-len(others) == len(shared.flags) {
			own = others
			title := strings.ToLower(shared.title)
			links = append(links, fmt.Sprintf("the [%s](#%s)", title, strings.ReplaceAll(title, " ", "-")))
		}
	}
	writeFlags(page, own)
	if len(links) > 0 {
		fmt.Fprintf(page, "\nIt takes %s.\n", strings.Join(links, " and "))
	}
}

func (s sharedFlags) has(flag *pflag.Flag) bool {
	return slices.ContainsFunc(s.flags, func(shared *pflag.Flag) bool {
		return shared.Name == flag.Name && flagMeaning(shared) == flagMeaning(flag)
	})
}

func writeFlags(page *strings.Builder, flags []*pflag.Flag) {
	if len(flags) == 0 {
		return
	}
	// A bar would end the cell, and some renderers read text between dollar signs as mathematics.
	escape := strings.NewReplacer("|", `\|`, "$", `\$`)
	page.WriteString("\n| flag | |\n|---|---|\n")
	for _, flag := range flags {
		fmt.Fprintf(page, "| `%s` | %s |\n", flagSyntax(flag), escape.Replace(flagMeaning(flag)))
	}
}
