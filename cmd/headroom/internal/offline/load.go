// Package offline computes invoices and windows for usage files, by loading them into a temporary deployment.
package offline

import (
	"context"
	"errors"
	"fmt"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/warning"
)

const (
	commitBytes = 2 << 20
	// aheadBytes is how far reading may run ahead of the meter.
	aheadBytes = 256 << 20
)

// Files is usage to load.
type Files struct {
	Paths   []string
	Options files.Options
	// SkipInvalid goes on without the rows that can't be read.
	SkipInvalid bool
	// Invalid is called for each such row.
	Invalid func(path string, line int, reason error)
	// Track is called as each file is begun, and returns its Options.Progress.
	Track func(path string) func(done, total int64)
}

// Load sends the files to a deployment on which a meter is running, and returns what looks wrong with them.
// Unless SkipInvalid is set, it reports every bad row and then fails.
func Load(ctx context.Context, b *deployment.Deployment, inputs Files) ([]warning.Warning, error) {
	submission := b.Submitter.NewSubmission()
	inspector := warning.NewInspector(warning.Options{Catalog: submission.Checker.Catalog, Files: inputs.Paths,
		Whole: true})
	invalid := 0
	ahead := 0
	submission.Backfill = true
	submission.Checker.NowMs = 0
	commit := func() error {
		ahead += submission.Bytes()
		if invalid > 0 && !inputs.SkipInvalid {
			_, err := submission.Take()
			return err
		}
		err := submission.Commit(ctx)
		if err == nil && ahead > aheadBytes {
			ahead = 0
			_, err = b.Usage.WaitAll(ctx)
		}
		return err
	}
	var unreadable []error
	for i, path := range inputs.Paths {
		inputs.Options.Progress = inputs.Track(path)
		err := files.ReadFile(ctx, path, inputs.Options, func(row files.Row) error {
			row.Identify(query.Resource(submission.Checker.Catalog, row.Record.Resource).Kind)
			if row.Err == nil {
				row.Err = submission.Add(ctx, &row.Record)
			}
			if row.Err != nil {
				invalid++
				inputs.Invalid(path, row.Line, row.Err)
			} else {
				inspector.Add(&row.Record, warning.Place{Input: uint64(i), Line: row.Line})
			}
			if submission.Bytes() < commitBytes {
				return nil
			}
			return commit()
		})
		if _, ofFile := errors.AsType[*files.Error](err); ofFile {
			unreadable = append(unreadable, err)
		} else if err != nil {
			return nil, err
		}
	}
	if invalid > 0 && !inputs.SkipInvalid {
		unreadable = append(unreadable,
			fmt.Errorf("rows that can't be read: %d; fix them, or go on without them with --skip-invalid", invalid))
	}
	if len(unreadable) > 0 {
		return nil, errors.Join(unreadable...)
	}
	return inspector.Warnings(), commit()
}
