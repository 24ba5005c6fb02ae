package bus

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
)

const (
	signalPrefix  = "headroom.signal."
	runningSignal = signalPrefix + "running"
)

// Signal sends a message that nothing stores, to whoever is listening now.
func (b *Bus) Signal(name string, data []byte) error {
	if err := b.Conn.Publish(signalPrefix+name, data); err != nil {
		return fmt.Errorf("send the signal %q: %w", name, err)
	}
	return nil
}

// OnSignal calls handle for each Signal of that name until ctx ends.
func (b *Bus) OnSignal(ctx context.Context, name string, handle func(data []byte)) error {
	return b.subscribe(ctx, signalPrefix+name, func(m *nats.Msg) { handle(m.Data) })
}

func (b *Bus) subscribe(ctx context.Context, subject string, handle nats.MsgHandler) error {
	subscription, err := b.Conn.Subscribe(subject, handle)
	if err != nil {
		return fmt.Errorf("subscribe to %s: %w", subject, err)
	}
	context.AfterFunc(ctx, func() { _ = subscription.Unsubscribe() })
	return nil
}

// AnnounceRunning makes ServicesRunning true until ctx ends.
func (b *Bus) AnnounceRunning(ctx context.Context) error {
	return b.subscribe(ctx, runningSignal, func(m *nats.Msg) { _ = m.Respond(nil) }) // silence counts as running too
}

// ServicesRunning reports whether any process runs services on these streams.
func (b *Bus) ServicesRunning(ctx context.Context) bool {
	ctx, cancel := withTimeout(ctx)
	defer cancel()
	_, err := b.Conn.RequestWithContext(ctx, runningSignal, nil)
	return !errors.Is(err, nats.ErrNoResponders)
}
