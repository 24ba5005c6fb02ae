package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/cmd/headroom/internal/outgoing"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/warning"
	"github.com/headroom-metering/headroom/pkg/api"
)

// uploadFlags are those of the commands that take files to a server.
type uploadFlags struct {
	options files.Options
	strict  strictness
}

func (f *uploadFlags) add(command *cobra.Command) {
	f.options.AddFlags(command.Flags())
	f.strict.add(command)
}

// upload is files on their way to a server. All are read before any record is sent.
type upload struct {
	*remote
	uploadFlags
	paths   []string
	catalog *catalog.Catalog
	// onlyResources is set if the token may not read the rest of the catalog.
	onlyResources bool
	progress      *progress
	refused       *rowReporter

	spool    *outgoing.Spool
	survey   *outgoing.Survey
	warnings []warning.Warning
}

// open returns an upload that has read nothing yet, and must be closed.
func (f *uploadFlags) open(ctx context.Context, r *remote, paths []string) (u *upload, err error) {
	u = &upload{remote: r, uploadFlags: *f}
	if err := f.options.Validate(); err != nil {
		return nil, err
	}
	u.paths, err = expand(paths, os.Stderr)
	if err != nil {
		return nil, err
	}
	if err := u.fetchCatalog(ctx); err != nil {
		return nil, err
	}
	u.spool, err = outgoing.NewSpool()
	if err != nil {
		return nil, err
	}
	u.survey = outgoing.NewSurvey(u.paths)
	u.progress = newProgress(ctx, os.Stderr)
	u.refused = newRowReporter(u.progress)
	return u, nil
}

func (u *upload) close() {
	u.progress.close()
	u.spool.Close()
}

func (u *upload) fetchCatalog(ctx context.Context) error {
	text, err := u.client.GetCatalog(ctx, api.GetCatalogParams{})
	if err == nil {
		u.catalog, err = catalog.ParseApplied("the server's catalog", []byte(text.YAML))
		return err
	}
	if !errors.Is(err, api.ErrForbidden) && !errors.Is(err, api.ErrNotFound) {
		return err
	}
	u.onlyResources = errors.Is(err, api.ErrForbidden)
	resources, err := u.client.ListResources(api.ListResourcesParams{}).Collect(ctx)
	u.catalog = &catalog.Catalog{Resources: map[string]*catalog.Resource{}}
	for _, resource := range resources {
		u.catalog.Resources[resource.Name] = &catalog.Resource{
			Name: resource.Name, Kind: catalog.Kind(resource.Kind), Unit: resource.Unit, HoldMs: resource.HoldMs,
		}
	}
	return err
}

// read fills the spool, the survey and the warnings. It reports each row that can't be read, or that admit refuses.
func (u *upload) read(ctx context.Context, admit func(*files.Row) error) (err error) {
	inspector := warning.NewInspector(warning.Options{Catalog: u.catalog, Files: u.paths})
	u.options.Notice = u.progress.note
	for i := 0; i < len(u.paths) && err == nil; i++ {
		u.options.Progress = u.progress.track(u.paths[i])
		err = files.ReadFile(ctx, u.paths[i], u.options, func(row files.Row) error {
			row.Identify(query.Resource(u.catalog, row.Record.Resource).Kind)
			if row.Err == nil {
				row.Err = admit(&row)
			}
			if row.Err != nil {
				u.refused.report(u.paths[i], row.Line, row.Err)
				return nil //nolint:nilerr // a row is refused alone
			}
			at := warning.Place{Input: uint64(i), Line: row.Line}
			inspector.Add(&row.Record, at)
			return errors.Join(u.survey.Add(&row.Record, at, row.Export), u.spool.Add(&row.Record, at))
		})
	}
	u.warnings = inspector.Warnings()
	return err
}

// checker returns the check that the server will make of each record. It needs the whole catalog.
func (u *upload) checker() func(*usage.Record) error {
	checker := usage.Checker{Catalog: u.catalog, NowMs: time.Now().UnixMilli()}
	return func(record *usage.Record) error {
		_, err := checker.Check(record)
		return err
	}
}

// replay is the spool's Replay, with a progress bar.
func (u *upload) replay(visit func(outgoing.Chunk) error) error {
	show := u.progress.track("sending")
	var done int64
	return u.spool.Replay(func(chunk outgoing.Chunk) error {
		show(done, u.spool.Records)
		done += int64(len(chunk.Places))
		return visit(chunk)
	})
}

// patient returns a client that keeps trying a server that is away.
func (u *upload) patient(retryFor time.Duration) (*api.Client, error) {
	if retryFor <= 0 {
		retryFor = api.NoRetries
	}
	return api.New(api.Options{URL: u.url, Token: u.token, HTTPClient: u.http, RetryFor: retryFor,
		OnRetry: u.noteRetry})
}

func (u *upload) noteRetry(cause error, wait time.Duration) {
	fmt.Fprintf(u.progress, "trying again in %v: %v\n", wait.Round(time.Millisecond), cause)
}
