package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/pkg/api"
)

func imagesCommand() *cobra.Command {
	return commandGroup("images", "Register image versions, and follow their contracts and earnings",
		listImagesCommand(),
		releaseCommand(),
		removeImageCommand(),
		contractsCommand(),
		imageReportCommand(),
		imageForecastCommand(),
	)
}

func listImagesCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "list [IMAGE]",
		Short:   "List versions, with today's prices",
		Example: examples("images list rhel"),
		Args:    cobra.MaximumNArgs(1),
	}, func(ctx context.Context, r *remote, args []string) error {
		versions, err := r.client.ListImageVersions(api.ListImageVersionsParams{Image: cmp.Or(args...)}).Collect(ctx)
		t := newTable("IMAGE", "VERSION", "RELEASED (UTC)", ">AGE", ">PRICE", ">PATCHES", "FROM", "DIGEST", "LOCATION")
		const empty = "No versions: add an image to the catalog, then run headroom images release."
		return showList(r, "versions", versions, err, t, empty, func(v api.ImageVersion) {
			from := "catalog"
			if v.Registered {
				from = "registry"
			}
			t.row(v.Image, v.Version, formatDate(v.Released), number(v.AgeDays)+"d", v.Price, number(v.Patches),
				from, fmt.Sprintf("%.19s", v.Digest), v.Location)
		})
	})
}

func removeImageCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "remove IMAGE VERSION",
		Short:   "Withdraw a registered version that no contract covers",
		Example: examples("images remove rhel 9.11"),
		Args:    cobra.ExactArgs(2),
	}
	force := command.Flags().Bool("force", false, "even if usage that is not yet invoiced would lose its price")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		release, err := r.client.RemoveImage(ctx, args[0], args[1], api.RemoveImageParams{Force: *force})
		return show(r, release, err, func() {
			fmt.Fprintf(r.out, "Removed %s.\n", printable(release.Image+":"+release.Version))
		})
	})
}

func contractsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "contracts [ACCOUNT]",
		Short:   "List maintenance contracts and their migrations",
		Example: examples("images contracts acme"),
	}
	account := accountArgument(command)
	follow := command.Flags().BoolP("follow", "f", false, "print every event so far, and then each as it happens")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		if *follow {
			events := r.client.ListImageEvents(api.ListImageEventsParams{Account: account(args)})
			return ignoreCancel(followEvents(ctx, r, events, describeImageEvent))
		}
		contracts, err := r.client.ListImageContracts(api.ListImageContractsParams{Account: account(args)}).Collect(ctx)
		t := newTable("ACCOUNT", "IMAGE", ">PERIOD", "VERSION", "SINCE (UTC)", "ENDS", "TARGET", "MIGRATION")
		const empty = "No contracts: give an account some in the catalog."
		return showList(r, "contracts", contracts, err, t, empty, func(c api.ImageContract) {
			t.row(c.Account, c.Image, number(c.Period), c.Version.Name, formatDate(c.Start), periodEnd(c), c.Target,
				describeMigration(c.Migration))
		})
	})
}

func periodEnd(c api.ImageContract) string {
	if c.PatchesLeft > 0 {
		return "patches left: " + number(c.PatchesLeft)
	}
	return cmp.Or(formatDate(c.End), "next release")
}

func describeMigration(m *api.ImageMigration) string {
	if m == nil {
		return ""
	}
	text := fmt.Sprintf("%s to %s: %s", m.From, m.To, m.State)
	if m.Error != "" {
		text += fmt.Sprintf(", attempt %d (%s)", m.Attempt, strings.TrimSpace(m.Error))
	}
	if !m.RetryAt.IsZero() {
		text += "; again at " + formatTime(m.RetryAt)
	}
	return text
}

func describeImageEvent(e api.ImageEvent) string {
	kind := strings.ReplaceAll(strings.TrimPrefix(e.Type, "headroom.image."), "_", " ")
	text := formatTime(e.Time) + "  " + kind + ": "
	if c := e.Contract; c != nil {
		text += fmt.Sprintf("%s on %s:%s; ends: %s", c.Account, c.Image, c.Version.Name, periodEnd(*c))
		if c.Migration != nil {
			text += "; " + describeMigration(c.Migration)
		}
		return text
	}
	return text + e.Image + ":" + e.Release.Version
}

func imageReportCommand() *cobra.Command {
	var span httpapi.Range
	command := &cobra.Command{
		Use:     "report [IMAGE]",
		Short:   "Show who runs each version, and what it earns against its upkeep",
		Example: examples("images report rhel --from 2026-03-01 --to 2026-04-01"),
		Args:    cobra.MaximumNArgs(1),
	}
	command.Flags().StringVar(&span.From, "from", "", "the first UTC `date` (default: 30 days before the last)")
	command.Flags().StringVar(&span.To, "to", "", "the `date` to stop before (default: now)")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		report, err := r.client.GetImageReport(ctx,
			api.GetImageReportParams{Image: cmp.Or(args...), From: span.From, To: span.To})
		return show(r, report, err, func() { printImageReport(r.out, report) })
	})
}

func printImageReport(w io.Writer, report api.ImageReport) {
	fmt.Fprintf(w, "%s to %s (UTC), before tax\n\n", formatDate(report.From), formatDate(report.To))
	versions := newTable("VERSION", ">ACCOUNTS", ">EARNED", ">UPKEEP", ">BREAK-EVEN SCALE")
	runners := newTable("VERSION", "ACCOUNT", ">UNIT-HOURS", ">PAID", ">SAVING", "", "BY MOVING TO")
	for _, e := range report.Versions {
		var earned []string
		for _, money := range e.Earned {
			earned = append(earned, money.Amount+" "+money.Currency)
		}
		versions.row(e.Image+":"+e.Version, number(len(e.Accounts)), cmp.Or(strings.Join(earned, ", "), "0"),
			e.Cost, e.BreakEven)
		for _, runner := range e.Accounts {
			runners.row(e.Image+":"+e.Version, runner.Account, shortDecimal(runner.Usage), runner.Paid,
				runner.Saving, runner.Currency, e.Latest)
		}
	}
	versions.print(w, "No versions.")
	fmt.Fprintln(w)
	runners.print(w, "Nobody was billed for one.")
}

func imageForecastCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "forecast ACCOUNT [IMAGE]",
		Short:   "Project a contract's price over the coming years",
		Example: examples("images forecast acme rhel --years 5"),
		Args:    cobra.RangeArgs(1, 2),
	}
	years := command.Flags().Int("years", 3, "how far to look")
	days := command.Flags().Int("release-days", 0, "days between future releases (default: the mean so far)")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		answer, err := r.client.ForecastImages(ctx, args[0],
			api.ForecastImagesParams{Image: cmp.Or(args[1:]...), Years: years, ReleaseDays: *days})
		return show(r, answer, err, func() {
			for _, f := range answer.Forecasts {
				fmt.Fprintf(r.out, "%s: %s a unit-hour, with a release every %d days\n\n", printable(f.Image),
					f.Currency, f.ReleaseDays)
				t := newTable("FROM", "TO", "VERSION", "LOWEST", "MEAN", "HIGHEST")
				for _, s := range f.Stretches {
					t.row(formatDate(s.Start), formatDate(s.End), s.Version, s.Lowest, s.Mean, s.Highest)
				}
				t.row("All", "", "", f.Lowest, f.Mean, f.Highest)
				t.indent = "  "
				t.print(r.out, "")
			}
		})
	})
}
