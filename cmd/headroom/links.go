package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// links are the flags that reach NATS and ClickHouse servers elsewhere.
type links struct {
	bus    bus.Options
	store  store.Options
	caFile string
	// The callout's flags let the gateway admit clients to such a NATS.
	issuerFile, natsAccount, systemUser string
}

func (l *links) addFlags(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&l.bus.URL, "nats", "", "the `URLs` of NATS servers elsewhere, with commas between")
	flags.StringVar(
		&l.bus.User,
		"nats-user",
		"",
		"the services' NATS `user`, whose password is $HEADROOM_NATS_PASSWORD (default: sign in with $HEADROOM_NATS_TOKEN or $HEADROOM_TOKEN)",
	)
	flags.StringVar(&l.bus.Credentials, "nats-credentials", "", "a NATS credentials `file`, in place of a user")
	flags.StringVar(
		&l.natsAccount,
		"nats-account",
		"HEADROOM",
		"the NATS `account` that the auth callout admits clients to",
	)
	flags.StringVar(
		&l.issuerFile,
		"nats-issuer-file",
		"",
		"a `file` with the seed that signs the auth callout's answers (default: $HEADROOM_NATS_ISSUER; with neither, NATS does its own checks)",
	)
	flags.StringVar(
		&l.systemUser,
		"nats-system-user",
		"system",
		"the `user` that drops revoked clients, whose password is $HEADROOM_NATS_SYSTEM_PASSWORD",
	)
	flags.IntVar(&l.bus.Replicas, "replicas", 0, "how many NATS servers hold each stream (default: as they are, or 1)")
	flags.IntVar(
		&l.bus.Partitions,
		"partitions",
		0,
		"how many parts the accounts are hashed into, fixed at the first start (default 16)",
	)
	flags.Var(
		(*size)(&l.bus.BufferBytes),
		"buffer",
		"how much usage may wait for ClickHouse before senders are refused (default: as it is, or 4GiB)",
	)
	flags.StringVar(
		&l.store.DSN,
		"clickhouse",
		"",
		"a ClickHouse server elsewhere, as clickhouse://USER@HOST:9000/DATABASE, whose password is $HEADROOM_CLICKHOUSE_PASSWORD",
	)
	flags.StringVar(
		&l.store.Cluster,
		"clickhouse-cluster",
		"",
		"the `cluster` to replicate tables over, or \"cloud\" for ClickHouse Cloud",
	)
	flags.StringVar(
		&l.caFile,
		"tls-ca",
		"",
		"a `file` of certificates to trust, for tls:// NATS and ClickHouse with ?secure=true",
	)
}

const maxPartitions = 1024

func (l *links) options(log *slog.Logger) (options deployment.Options, err error) {
	options = deployment.Options{Bus: l.bus, Store: l.store, Log: log}
	if l.bus.Partitions < 0 || l.bus.Partitions > maxPartitions || l.bus.Replicas < 0 || l.bus.Replicas > 5 {
		return options, fmt.Errorf("--partitions must be from 1 to %d, and --replicas from 1 to 5", maxPartitions)
	}
	options.Bus.Password = os.Getenv("HEADROOM_NATS_PASSWORD")
	if l.bus.User == "" && l.bus.Credentials == "" {
		options.Bus.Token = cmp.Or(os.Getenv("HEADROOM_NATS_TOKEN"), os.Getenv("HEADROOM_TOKEN"))
	}
	trust, err := clientTLS(l.caFile)
	if strings.HasPrefix(l.bus.URL, "tls://") {
		options.Bus.TLS = trust
	}
	if err != nil || l.store.DSN == "" {
		return options, err
	}
	dsn, err := url.Parse(l.store.DSN)
	if err != nil {
		return options, errors.New("--clickhouse is not a URL")
	}
	if _, given := dsn.User.Password(); given &&
		slices.ContainsFunc(os.Args, func(arg string) bool { return strings.Contains(arg, l.store.DSN) }) {
		log.Warn(
			"other users of this machine can see the password in --clickhouse: set HEADROOM_CLICKHOUSE_PASSWORD instead",
		)
	}
	if password := os.Getenv("HEADROOM_CLICKHOUSE_PASSWORD"); password != "" {
		dsn.User = url.UserPassword(cmp.Or(dsn.User.Username(), "default"), password)
	}
	options.Store.DSN = dsn.String()
	if dsn.Query().Get("secure") == "true" {
		options.Store.TLS = trust
	}
	return options, nil
}

// size is a flag such as 512MiB.
type size int64

func (s *size) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	*s = size(bytes)
	if err != nil || *s < 1<<20 {
		return errors.New("not a size of 1MiB or more")
	}
	return nil
}

func (s *size) String() string {
	if *s == 0 {
		return ""
	}
	return humanize.IBytes(uint64(*s))
}

func (*size) Type() string { return "size" }
