package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"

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
			var survey starter.Survey
			skipped := newRowReporter(command.ErrOrStderr())
			for _, path := range paths {
				err := files.ReadFile(command.Context(), path, options, func(row files.Row) error {
					if row.Err == nil && row.Record.Resource != "" {
						return survey.Add(&row.Record)
					}
					skipped.report(path, row.Line, cmp.Or(row.Err, errors.New("resource is missing")))
					return nil
				})
				if err != nil {
					return err
				}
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
				return nil
			}
			if err := writeNew(output, text); err != nil {
				return err
			}
			fmt.Fprintf(command.OutOrStdout(),
				"Wrote %s. Check each resource's kind and set your prices, then: headroom bill --catalog %[1]s USAGE\n",
				output)
			return nil
		},
	}
	options.AddFlags(command.Flags())
	command.Flags().StringVarP(&output, "output", "o", "catalog.yaml", "the `file` to write, or - for standard output")
	return command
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
