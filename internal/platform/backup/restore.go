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

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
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
			if err != nil {
				return manifest, end, fmt.Errorf("the backup is cut short or damaged: %w", err)
			}
			return manifest, end, nil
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
	if stored, err := svc.Store.CountStored(ctx, nil, store.Latest); err != nil || stored > 0 {
		return cmp.Or(err, errNotEmpty)
	}
	if err := svc.Bus.SkipTo(ctx, bus.State, manifest.StateSequence+stateLead); err != nil {
		return err
	}
	if err := bus.Put(ctx, svc.Bus, bus.RestoringKey.Subject(), true); err != nil {
		return err
	}
	_, end, err := read(in, func(name string, data []byte) error {
		table, family, err := parseEntry(name)
		switch {
		case err != nil:
			return err
		case table != "":
			return svc.Store.Import(ctx, table, manifest.Tables[table], data, 0)
		}
		return svc.importMessages(ctx, family, data, 0)
	})
	if err == nil {
		err = svc.Bus.SkipTo(ctx, bus.Usage, end.Through+1)
	}
	if err == nil {
		err = svc.resume(ctx, store.Mark{Sequence: end.Through, TimeNs: manifest.Time.UnixNano()}, end.Counts)
	}
	if err != nil {
		return err
	}
	return svc.Bus.Delete(ctx, bus.RestoringKey.Subject())
}

var errNotEmpty = errors.New(
	"the deployment is not empty: restore into a new directory, or into new streams and a new database")

// parseEntry returns the table or else the stream that an entry is a part of.
func parseEntry(name string) (table string, family bus.Family, err error) {
	switch parts := strings.Split(name, "/"); {
	case len(parts) == 3 && parts[0] == "tables" && parts[1] != "":
		return parts[1], "", nil
	case len(parts) == 3 && slices.Contains(slices.Concat(logs, ledgers), bus.Family(parts[1])):
		return "", bus.Family(parts[1]), nil
	}
	return "", "", fmt.Errorf("the backup has an unknown entry, %.80q", name)
}

// importMessages appends those of an entry's messages that come after a sequence.
func (svc *Service) importMessages(ctx context.Context, family bus.Family, lines []byte, after uint64) error {
	// These describe the stores that the backup was taken from, and not these.
	local := []string{bus.RestoringKey.Subject(), bus.PositionsKey.Subject(), bus.RepairKey.Subject()}
	var messages []bus.Message
	for line := range bytes.Lines(lines) {
		var message bus.Message
		if err := json.Unmarshal(line, &message); err != nil {
			return fmt.Errorf("the backup's copy of %s is damaged: %w", family.Stream(), err)
		}
		if message.Sequence > after && !slices.Contains(local, message.Subject) {
			messages = append(messages, message)
		}
	}
	return svc.Bus.Import(ctx, family, messages)
}
