// Package backup copies a running deployment into one file, and restores it.
//
// The file is a gzipped tar: a manifest, the streams' messages, the tables' rows, and a
// closing entry. Nothing is paused. The streams are read again and again until a whole pass
// finds nothing new, which gives a consistent snapshot of them. The rows are then copied up
// to a later sequence of the usage stream, so every invoice in the backup has its records.
package backup

import (
	"archive/tar"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	formatVersion = 1
	manifestName  = "manifest.json"
	closingName   = "closing.json"
	chunkBytes    = 4 << 20
	maxRounds     = 1000
)

// Manifest is a backup's first entry.
type Manifest struct {
	Format       int       `json:"format"`
	StreamFormat int       `json:"stream_format"`
	Schema       int       `json:"schema"`
	Time         time.Time `json:"time"`
	Deployment   string    `json:"deployment"`
	Partitions   int       `json:"partitions"`
	// StateSequence is the state stream's last sequence when the backup began.
	StateSequence uint64                    `json:"state_sequence"`
	Tables        map[string][]store.Column `json:"tables"`
}

// closing is a backup's last entry. Its presence shows that the backup is complete.
type closing struct {
	// Through is the last sequence of the usage stream whose records are in the tables.
	Through uint64 `json:"through"`
	// Counts has the rejected and repeated records, which left no rows.
	Counts query.Counts `json:"counts"`
}

var (
	// logs are the streams that depend on no other, so one pass is enough. Margins and notes
	// are not backed up, because they are soon regenerated.
	logs = []bus.Family{bus.Work, bus.Rejected, bus.Admin}
	// ledgers are the streams that refer to one another, and so need a consistent snapshot.
	ledgers = []bus.Family{bus.Alerts, bus.Commands, bus.Images, bus.Market, bus.Invoices, bus.Accounts, bus.State}
)

// Service writes and restores the backups of a deployment.
type Service struct {
	Bus       *bus.Bus
	Store     *store.Store
	Terms     *terms.Registry
	Submitter *submit.Submitter
	Usage     *query.Reader
	Guard     *consistency.Guard
	Now       func() time.Time
}

type writer struct {
	service *Service
	archive *tar.Writer
	entries int
	// copied is the last sequence copied of each stream.
	copied map[bus.Family]uint64
}

// Write writes a backup that holds all usage acknowledged before the call.
func (svc *Service) Write(ctx context.Context, out io.Writer) error {
	// A backup that lacks usage would later be taken for the truth.
	if err := svc.Guard.AllowBilling(ctx); err != nil {
		return fmt.Errorf("no backup can be taken now: %w", err)
	}
	manifest := Manifest{
		Format: formatVersion, StreamFormat: bus.FormatVersion, Schema: store.SchemaVersion, Time: svc.Now().UTC(),
		Deployment: svc.Bus.Deployment, Partitions: svc.Bus.Partitions,
	}
	packed, err := gzip.NewWriterLevel(out, gzip.BestSpeed)
	if err != nil {
		return fmt.Errorf("compress the backup: %w", err)
	}
	manifest.Tables, err = svc.Store.Tables(ctx)
	if err != nil {
		return err
	}
	manifest.StateSequence, err = svc.Bus.LastSequence(ctx, bus.State)
	if err != nil {
		return err
	}
	w := &writer{service: svc, archive: tar.NewWriter(packed), copied: map[bus.Family]uint64{}}
	if err := addJSON(w, manifestName, manifest); err != nil {
		return err
	}
	if err := w.streams(ctx); err != nil {
		return fmt.Errorf("copy the streams: %w", err)
	}
	end, err := w.waitForMeters(ctx)
	if err != nil {
		return err
	}
	for _, table := range slices.Sorted(maps.Keys(manifest.Tables)) {
		add := func(chunk []byte) error { return w.addPart("tables", table, chunk) }
		if err := svc.Store.Export(ctx, table, end.Through, add); err != nil {
			return fmt.Errorf("copy the table %s: %w", table, err)
		}
	}
	if err := addJSON(w, closingName, end); err != nil {
		return err
	}
	return errors.Join(w.archive.Close(), packed.Close())
}

func (w *writer) streams(ctx context.Context) error {
	if _, err := w.round(ctx, logs); err != nil {
		return err
	}
	for range maxRounds {
		if moved, err := w.round(ctx, ledgers); !moved || err != nil {
			return err
		}
	}
	return errors.New("the streams never stood still for long enough: try again")
}

// round copies the new messages of some streams, and reports whether there were any.
func (w *writer) round(ctx context.Context, families []bus.Family) (moved bool, err error) {
	for _, family := range families {
		var chunk []byte
		err := w.service.Bus.Export(ctx, family, w.copied[family], func(message bus.Message) error {
			line, err := json.Marshal(message)
			moved = true
			w.copied[family] = message.Sequence
			chunk = append(append(chunk, line...), '\n')
			if err == nil && len(chunk) >= chunkBytes {
				err = w.addPart("streams", string(family), chunk)
				chunk = nil
			}
			return err
		})
		if err == nil && len(chunk) > 0 {
			err = w.addPart("streams", string(family), chunk)
		}
		if err != nil {
			return false, err
		}
	}
	return moved, nil
}

func (w *writer) waitForMeters(ctx context.Context) (end closing, err error) {
	// Wait once before reading the sequence, so that the meters forward any records that are
	// in another account's partition.
	_, err = w.service.Usage.WaitAll(ctx)
	if err != nil {
		return end, err
	}
	end.Through, err = w.service.Bus.LastSequence(ctx, bus.Usage)
	if err != nil {
		return end, err
	}
	if _, err := w.service.Usage.WaitAll(ctx); err != nil {
		return end, err
	}
	for partition := range w.service.Bus.OverflowPartition() + 1 {
		checkpoint, err := query.ReadCheckpoint(ctx, w.service.Bus, partition)
		if err != nil {
			return end, err
		}
		end.Counts = end.Counts.Plus(checkpoint.Data.Counts)
	}
	return end, nil
}

func (w *writer) addPart(kind, name string, data []byte) error {
	w.entries++
	return w.add(fmt.Sprintf("%s/%s/%08d", kind, name, w.entries), data)
}

func addJSON[T any](w *writer, name string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return fmt.Errorf("encode an entry of the backup: %w", err)
	}
	return w.add(name, data)
}

func (w *writer) add(name string, data []byte) error {
	err := w.archive.WriteHeader(&tar.Header{Name: name, Mode: 0o600, Size: int64(len(data)), ModTime: w.service.Now()})
	if err == nil {
		_, err = w.archive.Write(data)
	}
	if err != nil {
		return fmt.Errorf("write the backup: %w", err)
	}
	return nil
}
