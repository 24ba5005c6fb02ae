package bus

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// longReplay is after how many messages a replay takes the rest through a consumer. On a cluster,
// making one costs far more than the few single reads that most replays need.
const longReplay = 300

// Replay visits, in order, the messages after a sequence that match filter, up to the last that the leader holds.
func Replay[T any](ctx context.Context, b *Bus, filter string, after uint64, visit func(Stored[T]) error) error {
	return unlessStopped(b.replay(ctx, filter, after, func(raw *jetstream.RawStreamMsg) error {
		return deliver(raw, visit)
	}))
}

// ReplayLatest is Replay from the start, which may skip the messages that a later one on their subject follows.
func ReplayLatest[T any](ctx context.Context, b *Bus, filter string, visit func(Stored[T]) error) error {
	each := func(raw *jetstream.RawStreamMsg) error { return deliver(raw, visit) }
	first, err := b.next(ctx, filter, 0)
	if first == nil {
		return err
	}
	after, err := b.drain(ctx, filter, jetstream.ConsumerConfig{DeliverPolicy: jetstream.DeliverLastPerSubjectPolicy},
		each)
	if err == nil {
		err = b.replay(ctx, filter, after, each)
	}
	return unlessStopped(err)
}

func (b *Bus) replay(ctx context.Context, filter string, after uint64,
	visit func(*jetstream.RawStreamMsg) error) error {
	for count := 1; ; count++ {
		raw, err := b.next(ctx, filter, after)
		if raw == nil {
			return err
		}
		if err := visit(raw); err != nil {
			return err
		}
		after = raw.Sequence
		if count%longReplay != 0 {
			continue
		}
		// The consumer may be on a replica that lags, so the leader is asked again afterwards.
		from := jetstream.ConsumerConfig{DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: after + 1}
		reached, err := b.drain(ctx, filter, from, visit)
		if err != nil {
			return err
		}
		after = max(after, reached)
	}
}

// drain visits what a new consumer delivers, for as long as that comes without a gap, and returns the last sequence.
// It may stop early, so its caller must go on from there.
func (b *Bus) drain(
	ctx context.Context,
	filter string,
	config jetstream.ConsumerConfig,
	visit func(*jetstream.RawStreamMsg) error,
) (last uint64, err error) {
	stream, filter, err := b.locate(ctx, filter)
	if err != nil {
		return 0, err
	}
	config.Name = rand.Text()
	config.FilterSubject = filter
	config.AckPolicy = jetstream.AckNonePolicy
	config.InactiveThreshold = 30 * time.Second
	config.Replicas = 1
	config.MemoryStorage = true
	opening, cancel := withTimeout(ctx)
	defer cancel()
	consumer, err := stream.CreateConsumer(opening, config)
	if err != nil {
		b.log.Debug("reading one message at a time, for lack of a consumer", "filter", filter, "error", err)
		return 0, nil
	}
	defer func() {
		closing, cancel := withTimeout(ctx)
		defer cancel()
		_ = stream.DeleteConsumer(closing, config.Name) // otherwise it expires
	}()

	var delivered uint64
	for left := consumer.CachedInfo().NumPending; left > 0 && ctx.Err() == nil; {
		messages, err := consumer.FetchNoWait(int(min(left, fetchSize)))
		if err != nil {
			return last, fmt.Errorf("read %s: %w", filter, err)
		}
		before := delivered
		for message := range messages.Messages() {
			meta, err := message.Metadata()
			if err != nil {
				return last, fmt.Errorf("read %s: %w", filter, err)
			}
			if meta.Sequence.Consumer != delivered+1 {
				return last, nil
			}
			if err := visit(rawOf(message, meta)); err != nil {
				return last, err
			}
			delivered++
			last = meta.Sequence.Stream
		}
		if delivered == before {
			break
		}
		left -= delivered - before
	}
	return last, nil
}

// fetchSize bounds the messages that are on their way at once.
const fetchSize = 256

func rawOf(message jetstream.Msg, meta *jetstream.MsgMetadata) *jetstream.RawStreamMsg {
	return &jetstream.RawStreamMsg{
		Subject:  message.Subject(),
		Sequence: meta.Sequence.Stream,
		Header:   message.Headers(),
		Data:     message.Data(),
		Time:     meta.Timestamp,
	}
}

// Poll is Replay for a caller that asks again and again. It moves after on to the stream's end, since
// NATS would otherwise search the same messages of other subjects each time.
func Poll[T any](ctx context.Context, b *Bus, filter string, after *uint64, visit func(Stored[T]) error) error {
	end, err := b.LastSequence(ctx, familyOf(filter))
	if err != nil || end <= *after {
		return err
	}
	err = b.replay(ctx, filter, *after, func(raw *jetstream.RawStreamMsg) error {
		if err := deliver(raw, visit); err != nil {
			return err
		}
		*after = raw.Sequence
		return nil
	})
	if err == nil {
		*after = max(*after, end)
	}
	return unlessStopped(err)
}
