package bus

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/pkg/subject"
)

// The stream files what is published to headroom.usage.<cloud>.<account> under
// headroom.intake.<partition>.<cloud>.<account>. The services publish to
// headroom.intake.<partition>.<kind>, which lets a message hold many accounts.
const intakePrefix = "headroom.intake."

// BackfillHeader marks a usage message as history if it is "true".
const BackfillHeader = "Headroom-Backfill"

// Kind says what a message in the usage stream holds.
type Kind string

// The kinds of message.
const (
	// Published is a batch from any NATS client, not yet checked.
	Published Kind = ""
	// Checked is a protobuf batch that a service has checked and converted.
	Checked Kind = "checked"
	// Backfill is Checked for history, which raises no live alert.
	Backfill Kind = "backfill"
	// Control is an instruction to the meter, in JSON.
	Control Kind = "control"
)

// Shared is the Partition of a message that is for several. Every meter reads it and takes its own part. That
// spares a small batch a disk sync for each partition, and makes a correction of many accounts a single step.
const Shared = -1

const sharedFilter = intakePrefix + "-1.>"

// Intake is one message of the usage stream.
type Intake struct {
	Partition int
	Kind      Kind
	Data      []byte

	// The rest is set on reading.
	Sequence uint64
	Time     time.Time
	// Pending is how many messages were waiting behind this one.
	Pending uint64
	// Cloud and Account are the names in a Published message's subject.
	Cloud, Account string
	// History is set for a Backfill, or a Published message with BackfillHeader.
	History bool

	subject string
}

// Partition returns the partition of an account, as the stream's own transform does.
func (b *Bus) Partition(account string) int {
	hash := uint32(2166136261)
	for _, c := range []byte(subject.Token(account)) {
		hash = (hash ^ uint32(c)) * 16777619
	}
	return int(hash % uint32(b.Partitions))
}

// OverflowPartition is the number of one more partition, which holds no account. It takes
// the messages whose subject has too few or too many tokens to be filed.
func (b *Bus) OverflowPartition() int { return b.Partitions }

func (b *Bus) filter(partition int) string {
	if partition == b.OverflowPartition() {
		return Usage.Under()
	}
	return intakePrefix + strconv.Itoa(partition) + ".>"
}

// Submit stores messages in the usage stream, in order, and returns once all are on disk.
func (b *Bus) Submit(ctx context.Context, intakes ...Intake) error {
	messages := make([]*nats.Msg, len(intakes))
	for i, intake := range intakes {
		messages[i] = intake.message()
	}
	err := b.publishAll(ctx, messages)
	if Refused(err) && !errors.Is(err, nats.ErrMaxPayload) {
		return ErrFull
	}
	return err
}

// message returns what to publish. An Intake that was read from the stream goes back under the same subject.
func (in Intake) message() *nats.Msg {
	subject := cmp.Or(in.subject, intakePrefix+strconv.Itoa(in.Partition)+"."+string(in.Kind))
	message := &nats.Msg{Subject: subject, Data: in.Data}
	if in.History && in.Kind == Published {
		message.Header = nats.Header{BackfillHeader: {"true"}}
	}
	return message
}

func (b *Bus) intake(raw *jetstream.RawStreamMsg) Intake {
	intake := Intake{Partition: b.OverflowPartition(), Data: raw.Data, Sequence: raw.Sequence, Time: raw.Time}
	intake.subject = raw.Subject
	rest, filed := strings.CutPrefix(raw.Subject, intakePrefix)
	if filed {
		var number string
		number, rest, _ = strings.Cut(rest, ".")
		intake.Partition, _ = strconv.Atoi(number) // a consumer's filter has matched it
	} else {
		rest = strings.TrimPrefix(rest, Usage.Subject()+".")
	}
	cloud, account, named := strings.Cut(rest, ".")
	if filed && !named {
		intake.Kind = Kind(rest)
	} else {
		intake.Cloud = nameOf(cloud)
		intake.Account = nameOf(account)
	}
	intake.History = intake.Kind == Backfill || raw.Header.Get(BackfillHeader) == "true"
	return intake
}

// nameOf decodes a token, or takes it as it is from a sender that encodes nothing.
func nameOf(token string) string {
	if name, err := subject.Name(token); err == nil {
		return name
	}
	return token
}

// Consume visits the messages of some partitions, in the stream's order, from
// after a sequence until ctx ends or something fails.
func (b *Bus) Consume(ctx context.Context, partitions []int, after uint64, visit func(Intake) error) error {
	filters := []string{sharedFilter}
	for _, partition := range partitions {
		filters = append(filters, b.filter(partition))
	}
	if len(partitions) == b.Partitions+1 {
		filters = []string{"headroom.*.>"} // one filter is much cheaper for the server than many
	}
	ahead := jetstream.PullMaxBytes(2 * max(b.Conn.MaxPayload(), 4<<20))
	return b.consume(ctx, Usage, filters, after, ahead, func(raw *jetstream.RawStreamMsg, pending uint64) error {
		intake := b.intake(raw)
		intake.Pending = pending
		return visit(intake)
	})
}

// EachHeld visits every message that the usage stream holds now, one request at a time.
func (b *Bus) EachHeld(ctx context.Context, visit func(Intake) error) error {
	for after := uint64(0); ; {
		stream, err := b.stream(ctx, Usage.Under())
		if err != nil {
			return err
		}
		raw, err := nextIn(ctx, stream, ">", after)
		if raw == nil {
			return err
		}
		if err := visit(b.intake(raw)); err != nil {
			return err
		}
		after = raw.Sequence
	}
}

// Next returns the first message after a sequence that is a partition's own or
// Shared. Its Sequence is 0 if there is none.
func (b *Bus) Next(ctx context.Context, partition int, after uint64) (first Intake, err error) {
	for _, filter := range []string{b.filter(partition), sharedFilter} {
		raw, err := b.next(ctx, filter, after)
		if err != nil {
			return Intake{}, err
		}
		if raw != nil && (first.Sequence == 0 || raw.Sequence < first.Sequence) {
			first = b.intake(raw)
		}
	}
	return first, nil
}

// Head returns the sequence of the last such message, or 0 if there is none.
func (b *Bus) Head(ctx context.Context, partition int) (head uint64, err error) {
	for _, filter := range []string{b.filter(partition), sharedFilter} {
		raw, err := b.last(ctx, filter)
		if err != nil {
			return 0, err
		}
		if raw != nil {
			head = max(head, raw.Sequence)
		}
	}
	return head, nil
}

// UsageState returns the size, limit and range of the usage stream.
func (b *Bus) UsageState(ctx context.Context) (*jetstream.StreamInfo, error) {
	return b.Info(ctx, Usage)
}

// Trim drops the usage messages before a sequence.
func (b *Bus) Trim(ctx context.Context, before uint64) error {
	return b.SkipTo(ctx, Usage, before)
}
