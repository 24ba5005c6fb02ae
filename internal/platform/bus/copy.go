package bus

import (
	"context"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// Message is a stream's message as a backup holds it.
type Message struct {
	Sequence uint64      `json:"sequence"`
	Subject  string      `json:"subject"`
	Header   nats.Header `json:"header,omitempty"`
	Data     []byte      `json:"data"`
}

// LastSequence returns the last sequence that a family's stream has given out.
func (b *Bus) LastSequence(ctx context.Context, family Family) (uint64, error) {
	info, err := b.Info(ctx, family)
	if err != nil {
		return 0, err
	}
	return info.State.LastSeq, nil
}

// Export visits a family's messages after a sequence, up to its present last.
func (b *Bus) Export(ctx context.Context, family Family, after uint64, visit func(Message) error) error {
	return b.replay(ctx, family.Under(), after, func(raw *jetstream.RawStreamMsg) error {
		for name := range raw.Header {
			if strings.HasPrefix(name, "Nats-") {
				delete(raw.Header, name) // its conditions were met when it was first published
			}
		}
		return visit(Message{raw.Sequence, raw.Subject, raw.Header, raw.Data})
	})
}

// SkipTo empties a family's stream, and has it give out a sequence next.
func (b *Bus) SkipTo(ctx context.Context, family Family, sequence uint64) error {
	return b.purge(ctx, family.Under(), jetstream.WithPurgeSequence(sequence))
}

// Import appends copied messages to a stream that nothing else writes to. Events
// keep their sequences, since subscribers count by those; documents get new ones.
func (b *Bus) Import(ctx context.Context, family Family, messages []Message) error {
	last, err := b.LastSequence(ctx, family)
	if err != nil || len(messages) == 0 {
		return err
	}
	if first := messages[0].Sequence; last == 0 && first > 1 && family != State {
		if err := b.SkipTo(ctx, family, first); err != nil {
			return err
		}
		last = first - 1
	}
	var batch []*nats.Msg
	gaps := false
	for _, message := range messages {
		if !strings.HasPrefix(message.Subject, family.Subject()+".") {
			return fmt.Errorf("subject %q is not of stream %s", message.Subject, family.Stream())
		}
		for last++; last < message.Sequence && family != State; last++ {
			gaps = true
			if len(batch) >= maxAsyncPending {
				if err := b.publishAll(ctx, batch); err != nil {
					return err
				}
				batch = nil
			}
			batch = append(batch, &nats.Msg{Subject: family.Subject() + gapToken})
		}
		batch = append(batch, &nats.Msg{Subject: message.Subject, Header: message.Header, Data: message.Data})
	}
	if err := b.publishAll(ctx, batch); err != nil || !gaps {
		return err
	}
	return b.Purge(ctx, family.Subject()+gapToken, 0)
}

// gapToken is one that no name encodes to.
const gapToken = ".%gap"
