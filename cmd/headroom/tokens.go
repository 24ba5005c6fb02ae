package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/nats-io/nkeys"
	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/pkg/api"
)

func tokensCommand() *cobra.Command {
	return commandGroup("tokens", "Make, list and revoke tokens",
		createTokenCommand(), listTokensCommand(), revokeTokenCommand(), issuerCommand())
}

func listTokensCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "list",
		Short:   "List the tokens",
		Example: examples("tokens list"),
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, r *remote, _ []string) error {
		grants, err := r.client.ListTokens(api.ListTokensParams{}).Collect(ctx)
		t := newTable("ID", "NAME", "ROLE", "FOR", "CREATED (UTC)", "EXPIRES", "REVOKED")
		return showList(r, "tokens", grants, err, t, "There is only the admin token.", func(g api.Grant) {
			t.row(g.ID, g.Name, string(g.Role), g.Cloud+g.Account,
				formatTime(g.Created), formatTime(g.Expires), formatTime(g.Revoked))
		})
	})
}

func revokeTokenCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "revoke ID",
		Short:   "Revoke a token, and drop its connections",
		Example: examples("tokens revoke k3jd7w2mq5xa"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		grant, err := r.client.RevokeToken(ctx, args[0])
		return show(r, grant, err, func() {
			fmt.Fprintf(r.out, "Revoked %s.\n", printable(auth.Grant{ID: grant.ID, Name: grant.Name}.Who()))
		})
	})
}

func issuerCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "issuer",
		Short:   "Make the key pair for the auth callout of an external NATS server",
		Example: examples("tokens issuer > issuer.env"),
		Args:    cobra.NoArgs,
		RunE:    makeIssuer,
	}
}

func createTokenCommand() *cobra.Command {
	var request api.TokenRequest
	var role, lifetime string
	command := remoteCommand(&cobra.Command{
		Use:     "create NAME --role ROLE",
		Short:   "Make a token, and print it this once",
		Example: examples("tokens create aws-hosts --role agent --cloud aws --expires 90d"),
		Args:    cobra.ExactArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		request.Name = args[0]
		request.Role = api.Role(role)
		if lifetime != "" {
			lifetimeMs, err := calendar.ParseDuration(lifetime)
			if err != nil {
				return fmt.Errorf("--expires: %w", err)
			}
			request.Expires = time.UnixMilli(time.Now().UnixMilli() + lifetimeMs).UTC()
		}
		issued, err := r.client.CreateToken(ctx, request)
		return show(r, issued, err, func() {
			fmt.Fprintf(os.Stderr, "Made token %s. It can't be shown again.\n", issued.ID)
			fmt.Fprintln(r.out, issued.Token)
		})
	})
	command.Flags().StringVar(&role, "role", "", fmt.Sprintf("one of %v", auth.Roles))
	command.Flags().StringVar(&request.Cloud, "cloud", "", "an agent's cloud")
	command.Flags().StringVar(&request.Account, "account", "", "a reader's or buyer's account")
	command.Flags().StringVar(&lifetime, "expires", "",
		"how long it lasts, such as 12h or 90d (default: until revoked)")
	markRequired(command, "role")
	return command
}

func makeIssuer(command *cobra.Command, _ []string) error {
	pair, err := nkeys.CreateAccount()
	if err != nil {
		return fmt.Errorf("make a key pair: %w", err)
	}
	public, publicErr := pair.PublicKey()
	seed, seedErr := pair.Seed()
	if err := cmp.Or(publicErr, seedErr); err != nil {
		return fmt.Errorf("encode the key pair: %w", err)
	}
	fmt.Fprintf(command.OutOrStdout(), "HEADROOM_NATS_ISSUER=%s\nNATS_ISSUER_PUBLIC=%s\n", seed, public)
	return nil
}
