package backup

import (
	"archive/tar"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/klauspost/compress/gzip"

	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const (
	maxEntryBytes = 64 << 20
	// stateLead puts restored documents after any sequence that the old ones reached during the backup.
	stateLead = 1 << 30
)

// read visits a backup's entries, and fails unless it is whole and this release can take it.
func read(in io.Reader, visit func(name string, data []byte) error) (manifest Manifest, end *closing, err error) {
	packed, err := gzip.NewReader(in)
	if err != nil {
		return manifest, nil, fmt.Errorf("not a Headroom backup: %w", err)
	}
	for archive := tar.NewReader(packed); ; {
		header, err := archive.Next()
		var data []byte
		if err == nil && header.Size > maxEntryBytes {
			err = fmt.Errorf("entry %.80q is too large", header.Name)
		}
		if err == nil {
			data, err = io.ReadAll(archive)
		}
		switch {
		case errors.Is(err, io.EOF) && end != nil:
			_, err = io.Copy(io.Discard, io.LimitReader(packed, maxEntryBytes)) // reaches the checksum
			return manifest, end, err
		case err != nil:
			return manifest, nil, fmt.Errorf("the backup is cut short or damaged: %w", err)
		case header.Name == manifestName:
			err = json.Unmarshal(data, &manifest)
		case manifest.Format == 0:
			err = errors.New("not a Headroom backup: it has no manifest")
		case header.Name == closingName:
			err = json.Unmarshal(data, &end)
		default:
			err = visit(header.Name, data)
		}
		if manifest.Format > formatVersion || manifest.StreamFormat > bus.FormatVersion ||
			manifest.Schema > store.SchemaVersion {
			err = errors.New("the backup was written by a newer Headroom: upgrade this binary")
		}
		if err != nil {
			return manifest, nil, err
		}
	}
}

// Verify reads a whole backup, and returns its manifest.
func Verify(in io.Reader) (Manifest, error) {
	manifest, _, err := read(in, func(string, []byte) error { return nil })
	return manifest, err
}

// Restore fills an empty deployment, which was opened with the Deployment and
// Partitions of the backup's manifest, and on which no service runs.
func Restore(ctx context.Context, b *backend.Backend, manifest Manifest, in io.Reader) error {
	for _, family := range bus.Families {
		if last, err := b.Bus.LastSequence(
			ctx,
			family,
		); err != nil || last > 0 ||
			b.Bus.Deployment != manifest.Deployment {
			return cmp.Or(err, errNotEmpty)
		}
	}
	if stored, err := b.Store.CountStored(ctx, nil); err != nil || stored > 0 {
		return cmp.Or(err, errNotEmpty)
	}
	if err := b.Bus.SkipTo(ctx, bus.State, manifest.StateSequence+stateLead); err != nil {
		return err
	}
	if err := bus.Put(ctx, b.Bus, backend.RestoringSubject, true); err != nil {
		return err
	}
	_, end, err := read(in, func(name string, data []byte) error {
		switch parts := strings.Split(name, "/"); {
		case len(parts) == 3 && parts[0] == "tables":
			return b.Store.Paste(ctx, parts[1], manifest.Tables[parts[1]], data)
		case len(parts) == 3 && slices.Contains(slices.Concat(logs, ledgers), bus.Family(parts[1])):
			return paste(ctx, b, bus.Family(parts[1]), data)
		}
		return fmt.Errorf("the backup has an unknown entry, %.80q", name)
	})
	if err == nil {
		err = resume(ctx, b, end)
	}
	if err != nil {
		return err
	}
	return b.Bus.Delete(ctx, backend.RestoringSubject)
}

var errNotEmpty = errors.New(
	"the deployment is not empty: restore into a new directory, or into new streams and a new database",
)

func paste(ctx context.Context, b *backend.Backend, family bus.Family, lines []byte) error {
	var messages []bus.Message
	for line := range bytes.Lines(lines) {
		var message bus.Message
		if err := json.Unmarshal(line, &message); err != nil {
			return err
		}
		messages = append(messages, message)
	}
	return b.Bus.Paste(ctx, family, messages)
}

// resume sets the meters' progress to where the tables stop, and has them sum
// everything again: a sum that was rewritten during the backup is not in it.
func resume(ctx context.Context, b *backend.Backend, end *closing) error {
	if err := b.Bus.SkipTo(ctx, bus.Usage, end.Through+1); err != nil {
		return err
	}
	terms, err := b.Refresh(ctx)
	if err != nil {
		return err
	}
	frozen, standing, superseded := terms.Frozen()
	stored, err := b.Store.CountStored(ctx, frozen)
	if err != nil {
		return err
	}
	counts := end.Counts
	counts.Received = counts.Rejected + counts.Repeated + stored + standing + superseded
	for partition := range b.Bus.Strays() + 1 {
		if err := bus.Put(
			ctx,
			b.Bus,
			backend.ProgressSubject(partition),
			backend.Progress{Sequence: end.Through, Catalog: terms.Version, Counts: counts},
		); err != nil {
			return err
		}
		counts = backend.Counts{} // only their sum matters
	}
	extents, err := b.Store.Extents(ctx, 0)
	for i := 0; i < len(extents) && err == nil; i++ {
		extent := extents[i]
		span := query.Reach(query.Resource(terms.Catalog, extent.Resource), extent)
		err = b.Instruct(ctx, extent.Account, backend.Control{Mend: []backend.Stretch{
			{Account: extent.Account, Resource: extent.Resource, StartMs: span.Start, EndMs: span.End},
		}})
	}
	return err
}
