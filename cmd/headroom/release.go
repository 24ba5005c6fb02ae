package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/pkg/api"
)

func releaseCommand() *cobra.Command {
	release := api.ImageReleaseRequest{Patches: new(int)}
	command := &cobra.Command{
		Use:     "release IMAGE VERSION [-- COMMAND...]",
		Short:   "Register a version, after running the command that makes it",
		Example: examples("images release rhel 9.11 --patches 14 -- ./snapshot.sh"),
		Args:    cobra.MinimumNArgs(2),
		Long: "Release registers a version without editing the catalog. A build or snapshot command runs here,\n" +
			"without a shell, with IMAGE and IMAGE_VERSION set. Its last line may be JSON with a digest and a\n" +
			"location. If it fails, nothing is registered.",
	}
	flags := command.Flags()
	flags.StringVar(&release.Released, "released", "", "its UTC `date` (default: now)")
	flags.IntVar(release.Patches, "patches", 1, "how many patches it brings")
	flags.StringVar(&release.Digest, "digest", "", "its digest")
	flags.StringVar(&release.Location, "location", "", "where agents find it")
	flags.StringVar(&release.MaintenanceCost, "maintenance-cost", "", "what keeping it up costs per 30 days")
	program := flags.String("build", "", "a `program` that makes it, if no command follows")
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		image := args[0]
		version := args[1]
		argv := args[2:]
		if len(argv) > 0 && command.ArgsLenAtDash() != 2 {
			return errors.New("put -- between the version and its build command")
		}
		if len(argv) == 0 && *program != "" {
			argv = []string{*program}
		}
		if len(argv) > 0 {
			if err := buildImage(ctx, r, image, version, argv, &release); err != nil {
				return err
			}
		}
		stored, err := r.client.ReleaseImage(ctx, image, version, release)
		return show(r, stored, err, func() {
			fmt.Fprintf(r.out, "Released %s as of %s.\n", printable(image+":"+version), formatDate(stored.Released))
		})
	})
}

// buildImage runs a build command. The digest and location that it prints fill in those that no flag gave.
func buildImage(
	ctx context.Context,
	r *remote,
	image, version string,
	argv []string,
	release *api.ImageReleaseRequest,
) error {
	// A build is long and may overwrite things, so first make sure that its result can be registered.
	if _, err := httpapi.Moment("--released", release.Released, calendar.Clock{}, 0); err != nil {
		return err
	}
	known, err := r.client.ListImageVersions(api.ListImageVersionsParams{Image: image}).Collect(ctx)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(known, func(v api.ImageVersion) bool { return v.Version == version }) {
		return fmt.Errorf("%s:%s is already released, so nothing was built", image, version)
	}
	var output lastLine
	build := exec.CommandContext(ctx, argv[0], argv[1:]...) //nolint:gosec // Running the user's own command is the job.
	build.Env = slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "HEADROOM_") })
	build.Env = append(build.Env, "IMAGE="+image, "IMAGE_VERSION="+version)
	build.Stdout = io.MultiWriter(os.Stderr, &output)
	build.Stderr = os.Stderr
	build.WaitDelay = 10 * time.Second
	build.Cancel = func() error { return build.Process.Signal(os.Interrupt) }
	if err := build.Run(); err != nil {
		return fmt.Errorf("the build command %s failed, so nothing was registered: %w", argv[0], err)
	}
	var made struct {
		Digest   string `json:"digest"`
		Location string `json:"location"`
	}
	if line := output.line(); bytes.HasPrefix(line, []byte("{")) {
		if err := json.Unmarshal(line, &made); err != nil {
			return fmt.Errorf("the last line from %s is not the JSON that it looks like, so nothing was registered: %w",
				argv[0], err)
		}
	}
	release.Digest = cmp.Or(release.Digest, made.Digest)
	release.Location = cmp.Or(release.Location, made.Location)
	return nil
}

// lastLine keeps only the end of what is written to it.
type lastLine struct{ end []byte }

func (l *lastLine) Write(data []byte) (int, error) {
	const keptBytes = 64 << 10
	l.end = append(l.end, data...)
	l.end = l.end[max(0, len(l.end)-keptBytes):]
	return len(data), nil
}

func (l *lastLine) line() []byte {
	text := bytes.TrimSpace(l.end)
	return text[bytes.LastIndexByte(text, '\n')+1:]
}
