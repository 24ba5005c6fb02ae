package meter

import (
	"context"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/backend"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// round is the checked records of a few messages, before their ids are looked up.
type round struct {
	entries []entry
	// attributes backs the entries' own.
	attributes []usage.Attribute
	// digests holds the identity of each entry that has an id.
	digests []usage.Digest
	// arrivedMs is when the last of the messages reached the stream.
	arrivedMs int64
}

type entry struct {
	store.Arrival
	partition int
	// salt is the correction that the record came with, if any.
	salt string
}

func (r *round) reset() {
	clear(r.entries) // lets go of the messages
	clear(r.attributes)
	r.entries = r.entries[:0]
	r.attributes = r.attributes[:0]
	r.digests = r.digests[:0]
}

// add keeps a record, which its reader will reuse, and returns its entry to be filled in.
func (r *round) add(record *usage.Record, salt string) *entry {
	r.entries = append(r.entries, entry{salt: salt})
	e := &r.entries[len(r.entries)-1]
	e.Record = *record
	start := len(r.attributes)
	r.attributes = append(r.attributes, record.Attributes...)
	e.Attributes = r.attributes[start:]
	if record.ID != "" {
		r.digests = append(r.digests, record.Digest(salt))
	}
	return e
}

// finishRound drops the repeats, and moves the rest into the open batch.
func (in *intake) finishRound(ctx context.Context) error {
	round := &in.round
	open := in.open
	stored, err := in.ids.find(ctx, round.digests, &open.seen, &in.other.seen)
	if err != nil {
		return err
	}
	fresh := round.entries[:0]
	digests := round.digests
	for i := range round.entries {
		e := &round.entries[i]
		if e.ID != "" {
			digest := digests[0]
			digests = digests[1:]
			if in.repeats(e, digest, stored) {
				open.count(e.partition, backend.Counts{Repeated: 1})
				in.metrics.repeated.Inc()
				continue
			}
		}
		open.records.Add(&e.Arrival)
		fresh = fresh[:len(fresh)+1]
		if len(fresh) <= i {
			fresh[len(fresh)-1] = *e
		}
	}
	c := in.Terms().Catalog
	for len(fresh) > 0 {
		run := 1
		for run < len(fresh) && fresh[run].Account == fresh[0].Account && fresh[run].Resource == fresh[0].Resource {
			run++
		}
		in.note(query.Resource(c, fresh[0].Resource), fresh[:run])
		fresh = fresh[run:]
	}
	in.watcher.advance(open.through)
	return nil
}

// repeats reports whether a record's id arrived before it did, and notes the id if not.
// Only an earlier position counts, so a record read twice is no repeat of itself.
func (in *intake) repeats(e *entry, digest usage.Digest, stored map[usage.Digest]uint64) bool {
	if first, suspect := stored[digest]; suspect {
		_, inOpen := in.open.seen.find(digest)
		if first < e.Position || inOpen {
			return true
		}
	}
	in.remember(e, digest)
	if e.salt != "" {
		// A later ordinary retry of a replacement is a repeat too.
		plain := e.Digest("")
		in.ids.add(plain)
		in.remember(e, plain)
	}
	return false
}

func (in *intake) remember(e *entry, digest usage.Digest) {
	in.open.seen.add(digest, e.Position)
	in.open.ids.Add(digest, e.Position, e.partition, max(e.TimeMs, in.round.arrivedMs))
}

// note marks what records of one key make stale, and shows them to the watcher.
func (in *intake) note(resource *catalog.Resource, run []entry) {
	key := store.Key{Account: run[0].Account, Resource: run[0].Resource}
	var last timeline.Span
	for i := range run {
		e := &run[i]
		span := timeline.Span{Start: e.TimeMs, End: e.TimeMs + 1}
		if resource.Kind == catalog.Level {
			span.End = max(e.TimeMs+resource.HoldMs, e.EndMs)
		}
		if span.Start < last.Start || span.End > last.End {
			last = span.Widen(aggregate.BlockMs)
			in.open.stale.mark(key, last)
			in.open.latestMs = max(in.open.latestMs, e.TimeMs)
		}
	}
	if !in.quiet && in.watcher.observe(key, resource, run) {
		in.open.reread[cloneKey(key)] = true
	}
}

// cloneKey frees a key from the message that its text is a part of.
func cloneKey(key store.Key) store.Key {
	return store.Key{Account: strings.Clone(key.Account), Resource: strings.Clone(key.Resource)}
}
