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

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	maxEntryBytes = 64 << 20
	// stateLead is added to the state stream's sequence on a restore. That puts the restored
	// documents after any sequence that the original deployment reached during the backup.
	stateLead = 1 << 30
)

// read calls visit for each entry of a backup. It fails if the backup is incomplete, or is from a newer release.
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
func (svc *Service) Restore(ctx context.Context, manifest Manifest, in io.Reader) error {
	for _, family := range bus.Families {
		last, err := svc.Bus.LastSequence(ctx, family)
		if err != nil || last > 0 ||
			svc.Bus.Deployment != manifest.Deployment {
			return cmp.Or(err, errNotEmpty)
		}
	}
	if stored, err := svc.Store.CountStored(ctx, nil); err != nil || stored > 0 {
		return cmp.Or(err, errNotEmpty)
	}
	if err := svc.Bus.SkipTo(ctx, bus.State, manifest.StateSequence+stateLead); err != nil {
		return err
	}
	if err := bus.Put(ctx, svc.Bus, bus.RestoringKey.Subject(), true); err != nil {
		return err
	}
	_, end, err := read(in, func(name string, data []byte) error {
		switch parts := strings.Split(name, "/"); {
		case len(parts) == 3 && parts[0] == "tables":
			return svc.Store.Import(ctx, parts[1], manifest.Tables[parts[1]], data)
		case len(parts) == 3 && slices.Contains(slices.Concat(logs, ledgers), bus.Family(parts[1])):
			return svc.importMessages(ctx, bus.Family(parts[1]), data)
		}
		return fmt.Errorf("the backup has an unknown entry, %.80q", name)
	})
	if err == nil {
		err = svc.resume(ctx, end)
	}
	if err != nil {
		return err
	}
	return svc.Bus.Delete(ctx, bus.RestoringKey.Subject())
}

var errNotEmpty = errors.New(
	"the deployment is not empty: restore into a new directory, or into new streams and a new database")

func (svc *Service) importMessages(ctx context.Context, family bus.Family, lines []byte) error {
	var messages []bus.Message
	for line := range bytes.Lines(lines) {
		var message bus.Message
		if err := json.Unmarshal(line, &message); err != nil {
			return err
		}
		messages = append(messages, message)
	}
	return svc.Bus.Import(ctx, family, messages)
}

// resume sets the meters' checkpoints to where the tables end, and has them recompute
// every sum. A sum that was rewritten while the backup ran is missing from it.
func (svc *Service) resume(ctx context.Context, end *closing) error {
	if err := svc.Bus.SkipTo(ctx, bus.Usage, end.Through+1); err != nil {
		return err
	}
	current, err := svc.Terms.Refresh(ctx)
	if err != nil {
		return err
	}
	pruned, inEffect, superseded := current.Pruned()
	stored, err := svc.Store.CountStored(ctx, pruned)
	if err != nil {
		return err
	}
	counts := end.Counts
	counts.Received = counts.Rejected + counts.Repeated + stored + inEffect + superseded
	for partition := range svc.Bus.OverflowPartition() + 1 {
		checkpoint := query.Checkpoint{
			Sequence: end.Through, Catalog: current.Version, SumsVersion: query.SumsVersion, Counts: counts,
		}
		if err := bus.Put(ctx, svc.Bus, query.CheckpointSubject(partition), checkpoint); err != nil {
			return fmt.Errorf("restore the checkpoints: %w", err)
		}
		counts = query.Counts{} // only their sum matters
	}
	return svc.recomputeAll(ctx, current.Catalog)
}

// recomputeAll has the meters sum every stored record again.
func (svc *Service) recomputeAll(ctx context.Context, c *catalog.Catalog) error {
	const spansPerMessage = 200
	extents, err := svc.Store.WeeklyExtents(ctx, 0)
	if err != nil {
		return fmt.Errorf("find the restored records: %w", err)
	}
	byPartition := make([][]terms.ResourceSpan, svc.Bus.Partitions)
	for _, extent := range extents {
		span := query.Affected(query.Resource(c, extent.Resource), extent)
		partition := svc.Bus.Partition(extent.Account)
		byPartition[partition] = append(byPartition[partition], terms.ResourceSpan{
			Account: extent.Account, Resource: extent.Resource, StartMs: span.Start, EndMs: span.End,
		})
	}
	for _, spans := range byPartition {
		for some := range slices.Chunk(spans, spansPerMessage) {
			if err := svc.Submitter.Instruct(ctx, some[0].Account, submit.Control{Recompute: some}); err != nil {
				return fmt.Errorf("have the sums recomputed: %w", err)
			}
		}
	}
	return nil
}
