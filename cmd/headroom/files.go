package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/offline"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/embedded/chserver"
	"github.com/headroom-metering/headroom/internal/embedded/local"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/services/meter"
)

// fileFlags are the flags of the commands that run the pipeline over files.
type fileFlags struct {
	catalog string
	span    httpapi.Range
	files   offline.Files
	engine  chserver.FetchOptions
	strict  strictness
}

func (f *fileFlags) add(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.catalog, "catalog", "", "the catalog `file`")
	flags.BoolVar(&f.files.SkipInvalid, "skip-invalid", false, "go on without the rows that can't be read")
	f.strict.add(command)
	addRange(command, &f.span)
	f.files.Options.AddFlags(flags)
	addEngineFlags(command, &f.engine)
}

func addEngineFlags(command *cobra.Command, options *chserver.FetchOptions) {
	options.Progress = os.Stderr
	command.Flags().StringVar(&options.LocalCopy, "engine", "",
		"a local copy of the embedded ClickHouse (its library or npm tarball), for a machine with no network")
	command.Flags().StringVar(&options.CacheDir, "engine-cache", "",
		"the `directory` that keeps the embedded ClickHouse (default: the user's cache)")
}

// run puts files through the real pipeline, in a directory that it then removes.
func (f *fileFlags) run(
	command *cobra.Command,
	paths []string,
	report func(context.Context, *offline.Run) error,
) error {
	source, _, err := readCatalog(f.catalog, catalog.Parse)
	_, badRange := f.span.On(calendar.Clock{}, timeline.Span{})
	if err := errors.Join(err, badRange, f.files.Options.Validate()); err != nil {
		return err
	}
	f.files.Paths, err = expand(paths, command.ErrOrStderr())
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "headroom-")
	if err != nil {
		return fmt.Errorf("make a temporary directory: %w", err)
	}
	defer os.RemoveAll(dir)
	stderr := command.ErrOrStderr()
	ctx, cancel := context.WithCancelCause(command.Context())
	defer cancel(nil)
	log := slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	servers, err := local.Start(ctx, local.Options{
		Dir:     dir,
		Engine:  f.engine,
		Scratch: true,
		Connect: deployment.Options{Log: log},
	})
	if err != nil {
		return err
	}
	defer servers.Close()
	if _, _, err := servers.Deployment.Terms.Apply(ctx, f.catalog, source, "local"); err != nil {
		return err
	}
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		cancel(meter.Once(ctx, servers.Deployment))
	}()
	defer func() {
		cancel(nil)
		<-stopped
	}()

	progress := newProgress(ctx, stderr)
	f.files.Invalid = newRowReporter(progress).report
	f.files.Options.Notice = progress.note
	f.files.Track = progress.track
	var run *offline.Run
	warnings, err := offline.Load(ctx, servers.Deployment, f.files)
	progress.close()
	if err == nil {
		run, err = offline.Open(ctx, servers.Deployment, f.span, warnings)
	}
	if err == nil && f.strict {
		err = f.strict.report(stderr, run.Warnings)
	}
	if err == nil {
		err = report(ctx, run)
	}
	if err != nil {
		// If the meter failed, its error is the cause of this one.
		return cmp.Or(context.Cause(ctx), err)
	}
	for _, unbilled := range run.Unbilled {
		fmt.Fprintf(stderr, "unbilled: %s, %s: %d of its records: %s\n", printable(unbilled.Account),
			printable(unbilled.Resource), unbilled.Records, printable(unbilled.Reason))
	}
	for _, note := range run.Notes {
		fmt.Fprintln(stderr, "note:", printable(note))
	}
	return f.strict.report(stderr, run.Warnings)
}

// expand lists the files to read, and says which it leaves out.
func expand(paths []string, stderr io.Writer) ([]string, error) {
	return files.Options{Notice: func(message string) { fmt.Fprintln(stderr, "note:", message) }}.Expand(paths)
}

// rowReporter prints the rows that are refused.
type rowReporter struct {
	w     io.Writer
	count int
}

const maxShownRows = 1000

func newRowReporter(w io.Writer) *rowReporter { return &rowReporter{w: w} }

func (r *rowReporter) report(path string, line int, reason error) {
	r.count++
	switch {
	case r.count <= maxShownRows:
		fmt.Fprintf(r.w, "%s:%d: %s\n", path, line, printable(reason.Error()))
	case r.count == maxShownRows+1:
		fmt.Fprintln(r.w, "… and more, which are only counted")
	}
}
