package meter

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	// Each event costs a disk sync. Beyond this allowance, a cloud's rejections are published many to an event.
	singleEventsBurst     = 1000
	singleEventsPerSecond = 10
	groupedEventBytes     = 256 << 10
	// heldRejectionBytes bounds those that wait for the end of a round.
	heldRejectionBytes = 8 << 20
	// A subject's older rejections are dropped each time that it has written this part of the stream's limit.
	subjectShares     = 16
	rememberedSenders = 10_000
)

// rejections publishes refused records, so that a flood of them neither slows the intake nor evicts anyone else's.
type rejections struct {
	bus     *bus.Bus
	log     *slog.Logger
	metrics *metrics

	held      []heldRejection
	heldBytes int
	// grouping has, for each subject, the index in held of the event that takes its further rejections.
	grouping map[rejectionGroup]int

	allowances *simplelru.LRU[string, *rate.Limiter]
	written    *simplelru.LRU[string, *writtenRejections]
	// shareBytes is 0 until the stream's limit has been read.
	shareBytes int64
}

type heldRejection struct {
	bus.Event[submit.Rejection]
	bytes int
}

type rejectionGroup struct {
	subject  string
	backfill bool
}

// writtenRejections is what a subject has written since its older events were last dropped.
type writtenRejections struct {
	events uint64
	bytes  int64
}

func newRejections(b *bus.Bus, log *slog.Logger, m *metrics) *rejections {
	r := &rejections{bus: b, log: log, metrics: m, grouping: map[rejectionGroup]int{}}
	// A cache can only fail for a size below 1.
	r.allowances, _ = simplelru.NewLRU[string, *rate.Limiter](rememberedSenders, nil)
	r.written, _ = simplelru.NewLRU[string, *writtenRejections](rememberedSenders, nil)
	return r
}

// add takes one record's rejection. It is published by the next flush at the latest.
func (r *rejections) add(ctx context.Context, event bus.Event[submit.Rejection]) error {
	encoded, err := json.Marshal(event.Data)
	if err != nil {
		return fmt.Errorf("encode a rejection: %w", err)
	}
	group := rejectionGroup{event.Subject, event.Data.Backfill}
	at, open := r.grouping[group]
	switch {
	case event.Data.Payload != nil || r.allowSingle(event.Data.Cloud):
		r.held = append(r.held, heldRejection{event, len(encoded)})
	case open && r.held[at].bytes+len(encoded) <= groupedEventBytes:
		r.held[at].Data.Append(event.Data)
		r.held[at].bytes += len(encoded)
	default:
		r.grouping[group] = len(r.held)
		r.held = append(r.held, heldRejection{event, len(encoded)})
	}
	r.heldBytes += len(encoded)
	if r.heldBytes < heldRejectionBytes {
		return nil
	}
	return r.flush(ctx)
}

func (r *rejections) allowSingle(cloud string) bool {
	allowance, known := r.allowances.Get(cloud)
	if !known {
		allowance = rate.NewLimiter(singleEventsPerSecond, singleEventsBurst)
		r.allowances.Add(cloud, allowance)
	}
	return allowance.Allow()
}

func (r *rejections) flush(ctx context.Context) error {
	if len(r.held) == 0 {
		return nil
	}
	held := r.held
	r.held = nil
	r.heldBytes = 0
	clear(r.grouping)
	events := make([]bus.Event[submit.Rejection], len(held))
	for i, h := range held {
		events[i] = h.Event
		events[i].ID = h.Data.EventID()
	}
	if err := publishOrDrop(ctx, r.bus, r.log, r.metrics, events); err != nil {
		return err
	}
	for _, h := range held {
		if err := r.keepToShare(ctx, h); err != nil {
			return fmt.Errorf("drop a sender's older rejections: %w", err)
		}
	}
	return nil
}

// keepToShare counts a published event. A subject that floods the stream makes room from its own events.
func (r *rejections) keepToShare(ctx context.Context, h heldRejection) error {
	if r.shareBytes == 0 {
		stream, err := r.bus.Info(ctx, bus.Rejected)
		if err != nil {
			return err
		}
		r.shareBytes = stream.Config.MaxBytes / subjectShares
	}
	written, known := r.written.Get(h.Subject)
	if !known {
		written = &writtenRejections{}
		r.written.Add(h.Subject, written)
	}
	written.events++
	written.bytes += int64(h.bytes)
	if r.shareBytes <= 0 || written.bytes < r.shareBytes {
		return nil
	}
	r.log.Warn("a sender has so many rejections that only its latest are kept", "subject", h.Subject)
	keep := written.events
	*written = writtenRejections{}
	return r.bus.Purge(ctx, h.Subject, keep)
}

// publishOrDrop publishes events that the meter can do without. One that NATS turns down is logged and counted:
// trying it for ever would stop the meter for every account.
func publishOrDrop[T any](ctx context.Context, b *bus.Bus, log *slog.Logger, m *metrics, events []bus.Event[T]) error {
	err := bus.Publish(ctx, b, events...)
	if !bus.Refused(err) {
		return err
	}
	dropped := 0
	for _, event := range events {
		// Those that got through the first time are known by their ids.
		failure := bus.Publish(ctx, b, event)
		if bus.Refused(failure) {
			dropped++
		} else if failure != nil {
			return failure
		}
	}
	m.droppedEvents.Add(float64(dropped))
	log.Error("NATS refused some events, which are dropped", "events", dropped, "error", err)
	return nil
}
