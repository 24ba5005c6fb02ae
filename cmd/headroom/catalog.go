package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/pkg/api"
)

// catalogArgument lets a command take its catalog as an argument or, as the others do, by --catalog.
func catalogArgument(command *cobra.Command) func(args []string) (string, error) {
	flag := command.Flags().String("catalog", "", "the catalog `file`, in place of the argument")
	command.Args = cobra.MaximumNArgs(1)
	return func(args []string) (string, error) {
		if len(args) == 1 {
			return args[0], nil
		}
		if *flag == "" {
			return "", fmt.Errorf("name the catalog: %s FILE", command.CommandPath())
		}
		return *flag, nil
	}
}

func checkCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "check FILE",
		Short:   "Check a catalog, and name all its problems",
		Example: examples("check catalog.yaml"),
	}
	argument := catalogArgument(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		path, err := argument(args)
		if err != nil {
			return err
		}
		_, parsed, err := readCatalog(path, catalog.Parse)
		if err == nil {
			fmt.Fprintf(command.OutOrStdout(), "%s is valid (resources: %d, plans: %d, named accounts: %d)\n",
				path, len(parsed.Resources), len(parsed.Plans), len(parsed.AccountNames()))
		}
		return err
	}
	return command
}

// readCatalog reads and checks a catalog file, whose text it returns in UTF-8.
func readCatalog(path string, parse func(string, []byte) (*catalog.Catalog, error)) ([]byte, *catalog.Catalog, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, fmt.Errorf("read the catalog: %w", err)
	}
	defer file.Close()
	source, err := io.ReadAll(io.LimitReader(file, catalog.MaxBytes+1))
	if err != nil {
		return nil, nil, fmt.Errorf("read the catalog: %w", err)
	}
	parsed, err := parse(path, source)
	if err != nil {
		return nil, nil, err
	}
	source, err = catalog.ToUTF8(source)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	return source, parsed, nil
}

// catalogFile reads a catalog for sending to a server.
func catalogFile(path string) (api.CatalogFile, error) {
	source, _, err := readCatalog(path, catalog.ParseApplied)
	if err != nil {
		return api.CatalogFile{}, err
	}
	return api.CatalogFile{Name: path, YAML: string(source)}, nil
}

func applyCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "apply FILE",
		Short: "Make a catalog the server's next version, without a restart",
		Long: "Apply warns where the edit doesn't fit an issued invoice or a credit. With --dry-run it applies\n" +
			"nothing, and also shows how the sums due for issued invoices would change.",
		Example: examples("apply catalog.yaml --dry-run", "apply catalog.yaml"),
	}
	argument := catalogArgument(command)
	dryRun := command.Flags().Bool("dry-run", false, "show what the edit would do to issued invoices and credits")
	version := command.Flags().Int("expect-version", 0,
		"fail unless the server is at this `version`, which is 0 at first")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		path, err := argument(args)
		if err != nil {
			return err
		}
		file, err := catalogFile(path)
		if err != nil {
			return err
		}
		var expected *int
		if command.Flags().Changed("expect-version") {
			expected = version
		}
		apply := applyCatalog
		if *dryRun {
			apply = previewCatalog
		}
		applied, err := apply(ctx, r, file, expected)
		return show(r, applied, err, func() { printApplied(r.out, applied) })
	})
}

// applyCatalog expects no version if expected is nil.
func applyCatalog(ctx context.Context, r *remote, file api.CatalogFile, expected *int) (api.AppliedCatalog, error) {
	if expected == nil {
		return r.client.ApplyCatalog(ctx, file)
	}
	return r.client.ApplyCatalog(ctx, file, api.IfMatch(*expected))
}

// previewCatalog fails where applyCatalog would.
func previewCatalog(ctx context.Context, r *remote, file api.CatalogFile, expected *int) (api.AppliedCatalog, error) {
	preview, err := r.client.PreviewCatalog(ctx, file)
	present := preview.Version
	if preview.Changed {
		present--
	}
	if err == nil && expected != nil && present != *expected {
		err = fmt.Errorf("the catalog is at version %d, and not %d: read it again", present, *expected)
	}
	return preview, err
}

func printEffects(w io.Writer, effects []api.Effect) {
	for _, effect := range effects {
		text := effect.Message
		if effect.Account != "" {
			text = effect.Account + ": " + text
		}
		if effect.Warning {
			text = "warning: " + text
		}
		fmt.Fprintln(w, printable(text))
	}
}

func printApplied(w io.Writer, applied api.AppliedCatalog) {
	printEffects(w, applied.Effects)
	switch {
	case !applied.Changed:
		fmt.Fprintf(w, "No change: it is version %d already.\n", applied.Version)
	case !applied.DryRun:
		fmt.Fprintf(w, "Applied as version %d.\n", applied.Version)
	case len(applied.Effects) == 0:
		fmt.Fprintf(w, "Nothing was applied. As version %d it would change no issued invoice and no credit.\n",
			applied.Version)
	default:
		fmt.Fprintf(w, "Nothing was applied. It would be version %d.\n", applied.Version)
	}
}

func catalogCommand() *cobra.Command {
	return commandGroup("catalog", "Read the server's catalog, its versions, or its schema",
		showCatalogCommand(), catalogVersionsCommand(), catalogSchemaCommand())
}

func showCatalogCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "show [VERSION]",
		Short:   "Print a version, by default the present one",
		Example: examples("catalog show 3 > catalog.yaml"),
		Args:    cobra.MaximumNArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		version, err := strconv.Atoi(cmp.Or(cmp.Or(args...), "0"))
		if err != nil {
			return fmt.Errorf("%q is not a version: see headroom catalog versions", args[0])
		}
		text, err := r.client.GetCatalog(ctx, api.GetCatalogParams{Version: version})
		return show(r, text, err, func() { fmt.Fprint(r.out, text.YAML) })
	})
}

func catalogVersionsCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "versions",
		Short:   "List the versions",
		Example: examples("catalog versions"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		versions, err := r.client.ListCatalogVersions(api.ListCatalogVersionsParams{}).Collect(ctx)
		t := newTable(">VERSION", "APPLIED (UTC)", "BY", "DIGEST")
		const empty = "No catalog yet: run headroom apply FILE."
		return showList(r, "versions", versions, err, t, empty, func(v api.CatalogVersion) {
			t.row(number(v.Version), formatTime(v.AppliedAt), v.AppliedBy, fmt.Sprintf("%.12s", v.Digest))
		})
	})
}

func catalogSchemaCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "schema",
		Short:   "Print the JSON Schema that lets an editor complete a catalog",
		Example: examples("catalog schema > catalog.schema.json"),
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			_, err := io.WriteString(command.OutOrStdout(), catalog.Schema)
			if err != nil {
				return fmt.Errorf("print the schema: %w", err)
			}
			return nil
		},
	}
}
