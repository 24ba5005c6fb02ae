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
	"github.com/headroom-metering/headroom/services/meter"
)

// fileFlags are those of the commands that run the pipeline over files.
type fileFlags struct {
	catalog string
	span    httpapi.Range
	files   offline.Files
	engine  chserver.FetchOptions
}

func (f *fileFlags) add(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.catalog, "catalog", "", "the catalog `file`")
	flags.BoolVar(&f.files.SkipInvalid, "skip-invalid", false, "go on without the rows that can't be read")
	addRange(command, &f.span)
	f.files.Options.AddFlags(flags)
	addEngineFlags(command, &f.engine)
}

func addEngineFlags(command *cobra.Command, options *chserver.FetchOptions) {
	options.Progress = os.Stderr
	command.Flags().
		StringVar(&options.LocalCopy, "engine", "", "a local copy of the embedded ClickHouse (its library or npm tarball), for a machine with no network")
	command.Flags().
		StringVar(&options.CacheDir, "engine-cache", "", "the `directory` that keeps the embedded ClickHouse (default: the user's cache)")
}

// readCatalog reads and checks a catalog file, whose text it returns in UTF-8.
func readCatalog(path string) ([]byte, *catalog.Catalog, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer file.Close()
	source, err := io.ReadAll(io.LimitReader(file, catalog.MaxBytes+1))
	if err != nil {
		return nil, nil, err
	}
	parsed, err := catalog.Parse(path, source)
	if err == nil {
		source, err = catalog.ToUTF8(source)
	}
	return source, parsed, err
}

// run puts files through the real pipeline, in a directory that it then removes.
func (f *fileFlags) run(
	command *cobra.Command,
	paths []string,
	report func(context.Context, *offline.Run) error,
) error {
	source, _, err := readCatalog(f.catalog)
	_, badRange := f.span.On(calendar.Clock{}, timeline.Span{})
	if err := errors.Join(err, badRange, f.files.Options.Validate()); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "headroom-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	stderr := command.ErrOrStderr()
	ctx, cancel := context.WithCancelCause(command.Context())
	defer cancel(nil)
	log := slog.New(slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	servers, err := local.Start(
		ctx,
		local.Options{Dir: dir, Engine: f.engine, Scratch: true, Connect: deployment.Options{Log: log}},
	)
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
	defer func() { cancel(nil); <-stopped }()

	f.files.Paths, f.files.Invalid = paths, newRowReporter(stderr).report
	f.files.Options.Notice = func(message string) { fmt.Fprintln(stderr, "note:", message) }
	var run *offline.Run
	err = offline.Load(ctx, servers.Deployment, f.files)
	if err == nil {
		run, err = offline.Open(ctx, servers.Deployment, f.span)
	}
	if err == nil {
		err = report(ctx, run)
	}
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	for _, unbilled := range run.Unbilled {
		fmt.Fprintf(
			stderr,
			"unbilled: %s, %s: %d of its records: %s\n",
			plain(unbilled.Account),
			plain(unbilled.Resource),
			unbilled.Records,
			plain(unbilled.Reason),
		)
	}
	for _, note := range run.Notes {
		fmt.Fprintln(stderr, "note:", plain(note))
	}
	return nil
}

// rowReporter prints the rows that are refused.
type rowReporter struct {
	w     io.Writer
	count int
}

const shownRows = 1000

func newRowReporter(w io.Writer) *rowReporter { return &rowReporter{w: w} }

func (r *rowReporter) report(path string, line int, reason error) {
	switch r.count++; {
	case r.count <= shownRows:
		fmt.Fprintf(r.w, "%s:%d: %s\n", path, line, plain(reason.Error()))
	case r.count == shownRows+1:
		fmt.Fprintln(r.w, "… and more, which are only counted")
	}
}
