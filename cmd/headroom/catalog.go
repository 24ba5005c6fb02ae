package main

import (
	"context"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/services/gateway"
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
	command := &cobra.Command{Use: "check FILE", Short: "Check a catalog, and name all its problems"}
	argument := catalogArgument(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		path, err := argument(args)
		if err != nil {
			return err
		}
		_, parsed, err := readCatalog(path)
		if err == nil {
			fmt.Fprintf(command.OutOrStdout(), "%s is valid (resources: %d, plans: %d, named accounts: %d)\n",
				path, len(parsed.Resources), len(parsed.Plans), len(parsed.AccountNames()))
		}
		return err
	}
	return command
}

// catalogFile reads a catalog for sending to a server.
func catalogFile(path string) (gateway.CatalogFile, error) {
	source, _, err := readCatalog(path)
	if err != nil {
		return gateway.CatalogFile{}, err
	}
	return gateway.CatalogFile{Name: path, YAML: string(source)}, nil
}

func applyCommand() *cobra.Command {
	command := &cobra.Command{Use: "apply FILE", Short: "Make a catalog the server's next version, without a restart"}
	argument := catalogArgument(command)
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		path, err := argument(args)
		if err != nil {
			return err
		}
		file, err := catalogFile(path)
		if err != nil {
			return err
		}
		applied, err := call[gateway.Applied](ctx, r, http.MethodPut, "/v1/catalog", file)
		return show(r, applied, err, func() {
			if applied.Changed {
				fmt.Fprintf(r.out, "Applied as version %d.\n", applied.Version)
			} else {
				fmt.Fprintf(r.out, "No change: it is version %d already.\n", applied.Version)
			}
		})
	})
}

func catalogCommand() *cobra.Command {
	return parent(
		"catalog",
		"Read the server's catalog, its versions, or its schema",
		remoteCommand(
			&cobra.Command{
				Use:   "show [VERSION]",
				Short: "Print a version, by default the present one",
				Args:  cobra.MaximumNArgs(1),
			},
			func(ctx context.Context, r *remote, args []string) error {
				text, err := get[gateway.CatalogText](
					ctx,
					r,
					"/v1/catalog",
					queryOf(append([]string{"version"}, args...)...),
				)
				return show(r, text, err, func() { fmt.Fprint(r.out, text.YAML) })
			},
		),
		remoteCommand(&cobra.Command{Use: "versions", Short: "List the versions", Args: cobra.NoArgs},
			func(ctx context.Context, r *remote, _ []string) error {
				versions, err := getAll[terms.CatalogVersion](ctx, r, "/v1/catalog/versions", nil)
				t := newTable(">VERSION", "APPLIED (UTC)", "BY", "DIGEST")
				return showList(
					r,
					"versions",
					versions,
					err,
					t,
					"No catalog yet: run headroom apply FILE.",
					func(v terms.CatalogVersion) {
						t.row(number(v.Version), moment(v.AppliedAt), v.AppliedBy, fmt.Sprintf("%.12s", v.Digest))
					},
				)
			}),
		&cobra.Command{
			Use:   "schema",
			Short: "Print the JSON Schema that lets an editor complete a catalog",
			Args:  cobra.NoArgs,
			RunE: func(command *cobra.Command, _ []string) error {
				_, err := command.OutOrStdout().Write([]byte(catalog.Schema))
				return err
			},
		},
	)
}
