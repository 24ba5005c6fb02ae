package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/starter"
	"github.com/headroom-metering/headroom/internal/ingest/files"
)

func initCommand() *cobra.Command {
	var options files.Options
	var output string
	command := &cobra.Command{
		Use:     "init [USAGE...]",
		Short:   "Write a commented starter catalog, fitted to usage files if given any",
		Example: examples("init usage.csv"),
		RunE: func(command *cobra.Command, paths []string) error {
			stderr := command.ErrOrStderr()
			options.Notice = func(message string) { fmt.Fprintln(stderr, "note:", printable(message)) }
			survey, err := surveyFiles(command.Context(), paths, options, newRowReporter(stderr))
			if err != nil {
				return err
			}
			text, err := survey.Catalog(time.Now())
			if err != nil {
				return err
			}
			if output == "-" {
				_, err := io.WriteString(command.OutOrStdout(), text)
				if err != nil {
					return fmt.Errorf("print the catalog: %w", err)
				}
				fmt.Fprintf(stderr, "Save it as catalog.yaml. %s", nextStep("catalog.yaml", paths, command.Flags()))
				return nil
			}
			if err := writeNew(output, text); err != nil {
				return err
			}
			fmt.Fprintf(command.OutOrStdout(), "Wrote %s. %s", output, nextStep(output, paths, command.Flags()))
			return nil
		},
	}
	options.AddFlags(command.Flags())
	command.Flags().StringVarP(&output, "output", "o", "catalog.yaml", "the `file` to write, or - for standard output")
	return command
}

// surveyFiles goes on past a bad row, but fails if there was no good one.
func surveyFiles(
	ctx context.Context,
	paths []string,
	options files.Options,
	skipped *rowReporter,
) (*starter.Survey, error) {
	paths, err := options.Expand(paths)
	if err != nil {
		return nil, err
	}
	var survey starter.Survey
	for _, path := range paths {
		err := files.ReadFile(ctx, path, options, func(row files.Row) error {
			row.Identify(survey.Kind(row.Record.Resource))
			if row.Err == nil && row.Record.Resource != "" {
				return survey.Add(&row.Record)
			}
			skipped.report(path, row.Line, cmp.Or(row.Err, errors.New("resource is missing")))
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	if len(paths) > 0 && survey.Empty() {
		return nil, errors.New("no row of usage could be read, so there is nothing to fit a catalog to")
	}
	return &survey, nil
}

// nextStep gives the command that bills the same files, with the input flags that were given.
func nextStep(catalog string, paths []string, given *pflag.FlagSet) string {
	words := []string{"headroom", "bill", "--catalog", catalog}
	input := pflag.NewFlagSet("", pflag.ContinueOnError)
	new(files.Options).AddFlags(input)
	given.Visit(func(flag *pflag.Flag) {
		if input.Lookup(flag.Name) == nil {
			return
		}
		values := []string{flag.Value.String()}
		if list, ok := flag.Value.(pflag.SliceValue); ok {
			values = list.GetSlice()
		}
		for _, value := range values {
			words = append(words, "--"+flag.Name, value)
		}
	})
	if len(paths) == 0 {
		paths = []string{"USAGE"}
	}
	words = append(words, paths...)
	for i, word := range words {
		words[i] = files.ShellWord(word)
	}
	return "Check each resource's kind and set your prices, then run:\n  " + strings.Join(words, " ") + "\n"
}

func writeNew(path, text string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644) //nolint:gosec // a catalog holds no secret
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists already: name another file with --output", path)
	}
	if err != nil {
		return err
	}
	_, err = io.WriteString(file, text)
	return errors.Join(err, file.Close())
}
