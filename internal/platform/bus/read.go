package bus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Stored is an event or document read back from its stream.
type Stored[T any] struct {
	Subject string
	// Sequence is its place in the stream, or 0 if there is no such message.
	Sequence uint64
	// Type and ID come from an event's CloudEvents headers.
	Type, ID string
	// Time is when the stream took it.
	Time time.Time
	Data T
}

func decode[T any](raw *jetstream.RawStreamMsg) (Stored[T], error) {
	stored := Stored[T]{
		Subject: raw.Subject, Sequence: raw.Sequence, Time: raw.Time,
		Type: raw.Header.Get("ce-type"), ID: raw.Header.Get("ce-id"),
	}
	if err := json.Unmarshal(raw.Data, &stored.Data); err != nil {
		return stored, fmt.Errorf("message %d on %s: %w", raw.Sequence, raw.Subject, err)
	}
	return stored, nil
}

// last returns the last message that matches filter, or nil.
func (b *Bus) last(ctx context.Context, filter string) (*jetstream.RawStreamMsg, error) {
	ctx, cancel := withTimeout(ctx)
	defer cancel()
	raw, err := b.Stream(filter).GetLastMsgForSubject(ctx, filter)
	return found(raw, filter, err)
}

// next returns the first message after a sequence that matches filter, or nil.
func (b *Bus) next(ctx context.Context, filter string, after uint64) (*jetstream.RawStreamMsg, error) {
	ctx, cancel := withTimeout(ctx)
	defer cancel()
	raw, err := b.Stream(filter).GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(filter))
	return found(raw, filter, err)
}

func found(raw *jetstream.RawStreamMsg, filter string, err error) (*jetstream.RawStreamMsg, error) {
	if err != nil && !errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, fmt.Errorf("read %s: %w", filter, err)
	}
	return raw, nil
}

// Last asks the stream's leader for the last message that matches filter.
func Last[T any](ctx context.Context, b *Bus, filter string) (Stored[T], error) {
	raw, err := b.last(ctx, filter)
	if raw == nil {
		return Stored[T]{}, err
	}
	return decode[T](raw)
}

// ErrStop ends a Replay or Follow early, without an error.
var ErrStop = errors.New("stop reading")

// Replay visits, in order, the messages after a sequence that match filter, up
// to the last that the leader holds. It makes no consumer, which on a cluster
// would cost far more than the few reads that most replays need.
func Replay[T any](ctx context.Context, b *Bus, filter string, after uint64, visit func(Stored[T]) error) error {
	for {
		raw, err := b.next(ctx, filter, after)
		if raw == nil {
			return err
		}
		if err := deliver(raw, visit); err != nil {
			return unlessStopped(err)
		}
		after = raw.Sequence
	}
}

// Latest visits the last message of each subject that matches filter, in the subjects' order.
func Latest[T any](ctx context.Context, b *Bus, filter string, visit func(Stored[T]) error) error {
	info, err := b.info(ctx, b.Stream(filter).CachedInfo().Config.Name, jetstream.WithSubjectFilter(filter))
	if err != nil {
		return err
	}
	for _, subject := range slices.Sorted(maps.Keys(info.State.Subjects)) {
		stored, err := Last[T](ctx, b, subject)
		if err == nil && stored.Sequence != 0 {
			err = visit(stored)
		}
		if err != nil {
			return unlessStopped(err)
		}
	}
	return nil
}

func (b *Bus) info(
	ctx context.Context,
	name string,
	options ...jetstream.StreamInfoOpt,
) (*jetstream.StreamInfo, error) {
	ctx, cancel := withTimeout(ctx)
	defer cancel()
	// A handle caches its info without a lock, so each call takes its own.
	stream, err := b.JS.Stream(ctx, name)
	if err != nil {
		return nil, fmt.Errorf("read stream %s: %w", name, err)
	}
	if len(options) == 0 {
		return stream.CachedInfo(), nil
	}
	return stream.Info(ctx, options...)
}

// Follow is Replay that goes on waiting for new messages, until ctx ends or
// something fails. The caller resumes it after the last sequence that it saw.
func Follow[T any](ctx context.Context, b *Bus, filter string, after uint64, visit func(Stored[T]) error) error {
	return unlessStopped(
		b.consume(
			ctx,
			b.Stream(filter),
			[]string{filter},
			after,
			jetstream.PullMaxMessages(64),
			func(raw *jetstream.RawStreamMsg, _ uint64) error {
				return deliver(raw, visit)
			},
		),
	)
}

func deliver[T any](raw *jetstream.RawStreamMsg, visit func(Stored[T]) error) error {
	stored, err := decode[T](raw)
	if err != nil {
		return err
	}
	return visit(stored)
}

func unlessStopped(err error) error {
	if errors.Is(err, ErrStop) {
		return nil
	}
	return err
}

// consume reads through an ordered consumer, which never redelivers or reorders.
func (b *Bus) consume(
	ctx context.Context,
	stream jetstream.Stream,
	filters []string,
	after uint64,
	ahead jetstream.PullMessagesOpt,
	visit func(raw *jetstream.RawStreamMsg, pending uint64) error,
) error {
	opening, cancel := withTimeout(ctx)
	defer cancel()
	consumer, err := stream.OrderedConsumer(opening, jetstream.OrderedConsumerConfig{
		FilterSubjects: filters, DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: after + 1,
		InactiveThreshold: 30 * time.Second, MaxResetAttempts: 2,
	})
	if err != nil {
		return fmt.Errorf("follow %s: %w", filters[0], err)
	}
	messages, err := consumer.Messages(ahead, jetstream.PullExpiry(10*time.Second),
		jetstream.PullHeartbeat(time.Second))
	if err != nil {
		return fmt.Errorf("follow %s: %w", filters[0], err)
	}
	defer messages.Stop()
	defer context.AfterFunc(ctx, messages.Stop)()
	for {
		message, err := messages.Next()
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			return fmt.Errorf("follow %s: %w", filters[0], err)
		}
		meta, err := message.Metadata()
		if err != nil {
			return err
		}
		if meta.Sequence.Stream <= after {
			continue
		}
		after = meta.Sequence.Stream
		err = visit(&jetstream.RawStreamMsg{
			Subject:  message.Subject(),
			Sequence: after,
			Header:   message.Headers(),
			Data:     message.Data(),
			Time:     meta.Timestamp,
		}, meta.NumPending)
		if err != nil {
			return err
		}
	}
}

// Signal sends a message that nothing stores, to whoever is listening now.
func (b *Bus) Signal(name string, data []byte) error {
	return b.Conn.Publish(signalPrefix+name, data)
}

// OnSignal calls handle for each Signal of that name until ctx ends.
func (b *Bus) OnSignal(ctx context.Context, name string, handle func(data []byte)) error {
	subscription, err := b.Conn.Subscribe(signalPrefix+name, func(m *nats.Msg) { handle(m.Data) })
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = subscription.Unsubscribe() })
	return nil
}

const signalPrefix = "headroom.signal."
