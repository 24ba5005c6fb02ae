package main

import (
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// examples formats command lines, given without the program's name, for a command's Example.
func examples(lines ...string) string {
	return "  headroom " + strings.Join(lines, "\n  headroom ")
}

// useFlagTable has every command's help list its flags with flagTable. pflag's own list puts [=true|false] after
// every switch.
func useFlagTable(root *cobra.Command) {
	cobra.AddTemplateFunc("flagTable", flagTable)
	root.SetUsageTemplate(strings.ReplaceAll(root.UsageTemplate(), "Flags.FlagUsages", "Flags | flagTable"))
}

func flagTable(flags *pflag.FlagSet) string {
	var text strings.Builder
	columns := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	for _, flag := range visibleFlags(flags) {
		indent := "      "
		if flag.Shorthand != "" {
			indent = "  "
		}
		fmt.Fprintf(columns, "%s%s\t%s\n", indent, flagSyntax(flag), flagMeaning(flag))
	}
	_ = columns.Flush() // a strings.Builder never fails
	return text.String()
}

func visibleFlags(flags *pflag.FlagSet) []*pflag.Flag {
	var visible []*pflag.Flag
	flags.VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden {
			visible = append(visible, flag)
		}
	})
	return visible
}

// flagSyntax returns a flag as it is typed, such as "-o, --output file".
func flagSyntax(flag *pflag.Flag) string {
	syntax := "--" + flag.Name
	if flag.Shorthand != "" {
		syntax = "-" + flag.Shorthand + ", " + syntax
	}
	value, _ := pflag.UnquoteUsage(flag)
	return strings.TrimSpace(syntax + " " + value)
}

// flagMeaning returns a flag's description, with its default or the fact that it is required.
func flagMeaning(flag *pflag.Flag) string {
	_, meaning := pflag.UnquoteUsage(flag)
	if isRequired(flag) {
		return meaning + " (required)"
	}
	switch flag.DefValue {
	case "", "false", "0", "[]":
		return meaning
	}
	if flag.Value.Type() == "string" {
		return meaning + " (default " + strconv.Quote(flag.DefValue) + ")"
	}
	return meaning + " (default " + flag.DefValue + ")"
}

func isRequired(flag *pflag.Flag) bool {
	return len(flag.Annotations[cobra.BashCompOneRequiredFlag]) > 0
}
