package meter

import (
	"context"
	"fmt"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// round is the checked records of a few messages, whose ids are looked up together.
type round struct {
	entries []entry
	// attributes is the storage behind the entries' attributes.
	attributes []usage.Attribute
	// digests holds the identity of each entry that has an id, in the entries' order.
	digests []usage.Digest
	// arrivedMs is when the last of the messages reached the stream.
	arrivedMs int64
}

type entry struct {
	store.Arrival
	partition int
}

func (r *round) reset() {
	// Clearing lets the messages that the entries point into be collected.
	clear(r.entries)
	clear(r.attributes)
	r.entries = r.entries[:0]
	r.attributes = r.attributes[:0]
	r.digests = r.digests[:0]
}

// add copies a record, which its reader will reuse, and returns its entry to be filled in.
func (r *round) add(record *usage.Record) *entry {
	r.entries = append(r.entries, entry{})
	e := &r.entries[len(r.entries)-1]
	e.Record = *record
	start := len(r.attributes)
	r.attributes = append(r.attributes, record.Attributes...)
	e.Attributes = r.attributes[start:]
	if record.ID != "" {
		r.digests = append(r.digests, record.Digest())
	}
	return e
}

// finishRound drops the repeats, and moves the rest into the open batch.
func (in *intake) finishRound(ctx context.Context) error {
	if err := in.rejections.flush(ctx); err != nil {
		return fmt.Errorf("publish the rejections: %w", err)
	}
	fresh, err := in.dropRepeats(ctx)
	if err != nil {
		return err
	}
	// How far a level reaches depends on the catalog, so the aggregator must know each version that was used here.
	current := in.terms.Current()
	c := current.Catalog
	in.batches.open.catalogs[current.Version] = true
	for len(fresh) > 0 {
		// Senders list an account's records together, so handling each run at once saves look-ups.
		run := 1
		for run < len(fresh) && fresh[run].Account == fresh[0].Account && fresh[run].Resource == fresh[0].Resource {
			run++
		}
		in.addRun(query.Resource(c, fresh[0].Resource), fresh[:run])
		fresh = fresh[run:]
	}
	in.watermarks.Observed.Store(in.batches.open.through)
	in.active.changed.Notify()
	return nil
}

// dropRepeats returns the round's entries that repeat no id. It compacts them in place.
func (in *intake) dropRepeats(ctx context.Context) ([]entry, error) {
	open := in.batches.open
	entries := in.round.entries
	digests := in.round.digests
	if len(entries) == 0 {
		return nil, nil
	}
	known, err := in.ids.find(ctx, digests, entries[0].Position, &open.seen, &in.batches.previous.seen)
	if err == nil {
		err = in.ids.findPruned(ctx, entries, in.terms.Current().IDHorizonMs, known)
	}
	if err != nil {
		return nil, fmt.Errorf("look up ids: %w", err)
	}
	kept := 0
	for i := range entries {
		e := &entries[i]
		if e.ID != "" {
			digest := digests[0]
			digests = digests[1:]
			if in.isRepeat(e, digest, known) {
				open.count(e.partition, query.Counts{Repeated: 1})
				in.metrics.repeated.Inc()
				in.noteConflict(e, digest, known)
				continue
			}
			in.rememberID(e, digest)
		}
		if kept < i {
			entries[kept] = *e
		}
		kept++
	}
	return entries[:kept], nil
}

// isRepeat reports whether a record's id arrived before it did.
//
// A record that an earlier session stored stays no repeat when it is read again. That session may have gone on to
// commit a restatement, whose ids have the earlier positions at which they were staged.
func (in *intake) isRepeat(e *entry, digest usage.Digest, known arrivals) bool {
	first, possible := known.first[digest]
	if !possible || known.replayed[e.Position] {
		return false
	}
	_, inOpenBatch := in.batches.open.seen.find(digest)
	return first < e.Position || inOpenBatch
}

// noteConflict keeps a repeat that is no retry, since its quantity is new. A warning tells the operator of it.
func (in *intake) noteConflict(e *entry, digest usage.Digest, known arrivals) {
	open := in.batches.open
	if id, inOpenBatch := open.seen.find(digest); inOpenBatch {
		known.add(id)
	}
	if !known.mayHaveHad(digest, store.ChecksumOf(e.Value)) {
		open.conflicts.Add(&e.Arrival, known.first[digest])
	}
}

func (in *intake) rememberID(e *entry, digest usage.Digest) {
	open := in.batches.open
	id := store.SeenID{Digest: digest, Position: e.Position, Checksum: store.ChecksumOf(e.Value)}
	open.seen.add(id)
	open.ids.Add(id, e.partition, max(e.TimeMs, in.round.arrivedMs))
}

// addRun adds records of one key to the open batch, marks the blocks that they make stale, and shows them to the
// watcher.
func (in *intake) addRun(resource *catalog.Resource, run []entry) {
	open := in.batches.open
	key := store.Key{Account: run[0].Account, Resource: run[0].Resource}
	var marked, unnamed timeline.Span
	for i := range run {
		e := &run[i]
		open.records.Add(&e.Arrival)
		span := timeline.Span{Start: e.TimeMs, End: e.TimeMs + 1}
		if e.ID == "" {
			unnamed = unnamed.Hull(span)
		}
		if resource.Kind == catalog.Level {
			span.End = max(e.TimeMs+resource.HoldMs, e.EndMs)
		}
		if span.Start < marked.Start || span.End > marked.End {
			marked = span.Widen(aggregate.BlockMs)
			open.stale.mark(key, marked)
			open.latestMs = max(open.latestMs, e.TimeMs)
		}
	}
	if known := open.unnamed[key]; known.Hull(unnamed) != known && !unnamed.Empty() {
		open.unnamed[cloneKey(key)] = known.Hull(unnamed)
	}
	if in.active.observe(key, resource, run) {
		open.reload[cloneKey(key)] = true
	}
}

// cloneKey copies a key's text, so that keeping the key doesn't keep the whole message that it is a slice of.
func cloneKey(key store.Key) store.Key {
	return store.Key{Account: strings.Clone(key.Account), Resource: strings.Clone(key.Resource)}
}
