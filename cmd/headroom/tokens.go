package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/nats-io/nkeys"
	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/services/gateway"
)

func tokensCommand() *cobra.Command {
	return parent(
		"tokens",
		"Make, list and revoke tokens",
		createTokenCommand(),
		remoteCommand(
			&cobra.Command{Use: "list", Short: "List the tokens", Args: cobra.NoArgs},
			func(ctx context.Context, r *remote, _ []string) error {
				grants, err := getAll[auth.Grant](ctx, r, "/v1/tokens", nil)
				t := newTable("ID", "NAME", "ROLE", "FOR", "CREATED (UTC)", "EXPIRES", "REVOKED")
				return showList(r, "tokens", grants, err, t, "There is only the admin token.", func(g auth.Grant) {
					t.row(
						g.ID,
						g.Name,
						string(g.Role),
						g.Cloud+g.Account,
						moment(g.Created),
						moment(g.Expires),
						moment(g.Revoked),
					)
				})
			},
		),
		remoteCommand(
			&cobra.Command{
				Use:   "revoke ID",
				Short: "Revoke a token, and drop its connections",
				Args:  cobra.ExactArgs(1),
			},
			func(ctx context.Context, r *remote, args []string) error {
				grant, err := decoded[auth.Grant](
					r.do(ctx, http.MethodDelete, route("/v1/tokens/{}", args...), nil, nil),
				)
				return show(r, grant, err, func() { fmt.Fprintf(r.out, "Revoked %s.\n", plain(grant.Who())) })
			},
		),
		&cobra.Command{
			Use:   "issuer",
			Short: "Make the key pair for the auth callout of a NATS server elsewhere",
			Args:  cobra.NoArgs,
			RunE:  makeIssuer,
		},
	)
}

func createTokenCommand() *cobra.Command {
	var request gateway.TokenRequest
	var role, lifetime string
	command := remoteCommand(&cobra.Command{
		Use: "create NAME --role ROLE", Short: "Make a token, and print it this once", Args: cobra.ExactArgs(1),
		Example: "  headroom tokens create aws-hosts --role agent --cloud aws --expires 90d",
	}, func(ctx context.Context, r *remote, args []string) error {
		request.Name = args[0]
		request.Role = auth.Role(role)
		if lifetime != "" {
			lifetimeMs, err := calendar.ParseDuration(lifetime)
			if err != nil {
				return fmt.Errorf("--expires: %w", err)
			}
			request.Expires = time.UnixMilli(time.Now().UnixMilli() + lifetimeMs).UTC()
		}
		issued, err := call[gateway.IssuedToken](ctx, r, http.MethodPost, "/v1/tokens", request)
		return show(r, issued, err, func() {
			fmt.Fprintf(os.Stderr, "Made token %s. It can't be shown again.\n", issued.ID)
			fmt.Fprintln(r.out, issued.Token)
		})
	})
	command.Flags().StringVar(&role, "role", "", fmt.Sprintf("one of %v", auth.Roles))
	command.Flags().StringVar(&request.Cloud, "cloud", "", "an agent's cloud")
	command.Flags().StringVar(&request.Account, "account", "", "a reader's or buyer's account")
	command.Flags().
		StringVar(&lifetime, "expires", "", "how long it lasts, such as 12h or 90d (default: until revoked)")
	required(command, "role")
	return command
}

func makeIssuer(command *cobra.Command, _ []string) error {
	pair, err := nkeys.CreateAccount()
	if err != nil {
		return err
	}
	public, err := pair.PublicKey()
	if err != nil {
		return err
	}
	seed, err := pair.Seed()
	if err == nil {
		fmt.Fprintf(command.OutOrStdout(), "HEADROOM_NATS_ISSUER=%s\nNATS_ISSUER_PUBLIC=%s\n", seed, public)
	}
	return err
}

func actsCommand() *cobra.Command {
	return remoteCommand(
		&cobra.Command{Use: "acts", Short: "List the administrative acts, and who did them", Args: cobra.NoArgs},
		func(ctx context.Context, r *remote, _ []string) error {
			acts, err := getAll[httpapi.Act](ctx, r, "/v1/acts", nil)
			t := newTable("TIME (UTC)", "WHO", "ACT", "PATH", "STATUS")
			return showList(r, "acts", acts, err, t, "Nothing has been done yet.", func(a httpapi.Act) {
				t.row(moment(a.Time), a.Who, a.Operation, a.Path, number(a.Status))
			})
		},
	)
}
