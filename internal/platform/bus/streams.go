package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/pkg/subject"
)

// FormatVersion is the version of everything that Headroom keeps in JetStream.
const FormatVersion = 2

// ErrNewerFormat reports streams written by a later release.
var ErrNewerFormat = errors.New("written by a newer Headroom: upgrade this binary")

// Family is the second token of a subject. Each family has a stream of its
// own, so that a token can be allowed to read one and not the rest.
type Family string

// The families of subjects.
const (
	Usage    Family = "usage"
	Margins  Family = "margins"
	Alerts   Family = "alerts"
	Invoices Family = "invoices"
	Work     Family = "work"
	Images   Family = "images"
	Market   Family = "market"
	Commands Family = "commands"
	Rejected Family = "rejected"
	// Accounts holds every revision of the accounts that the API holds. Format 1 has no such stream.
	Accounts Family = "accounts"
	// Admin is the log of audit events.
	Admin Family = "admin"
	// State keeps only the last message of each subject: a document.
	State Family = "state"
	// Notes is State for what is rewritten often and can be lost, such as heartbeats.
	Notes Family = "notes"
)

// Families lists every family that has a stream.
var Families = []Family{
	Usage, Margins, Alerts, Invoices, Work, Images, Market, Commands, Rejected, Admin, State, Notes, Accounts,
}

// CatalogCommits is where a catalog takes its place among the accounts' revisions. It is in their stream,
// but not under their subjects, so their subscribers don't see it and backups leave it out.
const CatalogCommits = "headroom.catalogs.committed"

// Subject returns the family's subject for names, each encoded as one token.
func (f Family) Subject(names ...string) string {
	text := "headroom." + string(f)
	for _, name := range names {
		text += "." + subject.Token(name)
	}
	return text
}

// Under returns the filter for every subject below names.
func (f Family) Under(names ...string) string { return f.Subject(names...) + ".>" }

// Stream returns the name of the family's stream.
func (f Family) Stream() string { return "HEADROOM_" + strings.ToUpper(string(f)) }

// Durable reports whether the family holds something that can't be computed again.
func (f Family) Durable() bool { return f != Margins && f != Notes }

// takesBatches reports whether the family's stream allows atomic batches.
func (f Family) takesBatches() bool { return f == Invoices || f == State || f == Accounts }

// familyOf returns the family of a subject or filter.
func familyOf(name string) Family {
	family, _, _ := strings.Cut(strings.TrimPrefix(name, "headroom."), ".")
	if name == CatalogCommits {
		return Accounts
	}
	if family == "intake" {
		return Usage
	}
	return Family(family)
}

// ErrMissing reports a stream that the deployment once had. It is not made again, since that would hide the loss.
var ErrMissing = errors.New("the stream is missing")

// stream returns the stream that holds a subject or filter.
func (b *Bus) stream(ctx context.Context, name string) (jetstream.Stream, error) {
	family := familyOf(name)
	if stream := b.streams[family]; stream != nil {
		return stream, nil
	}
	return b.find(ctx, family)
}

// find returns a new handle. A handle caches its info without a lock, so whoever wants fresh info takes their own.
func (b *Bus) find(ctx context.Context, family Family) (jetstream.Stream, error) {
	ctx, cancel := withTimeout(ctx)
	defer cancel()
	stream, err := b.JS.Stream(ctx, family.Stream())
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		err = ErrMissing
	}
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", family.Stream(), err)
	}
	return stream, nil
}

// Owner returns the deployment that a stream belongs to. In format 1 only the usage stream names one.
func Owner(info *jetstream.StreamInfo) string { return info.Config.Metadata[deploymentKey] }

const (
	formatKey     = "headroom.format"
	partitionsKey = "headroom.partitions"
	deploymentKey = "headroom.deployment"

	defaultPartitions  = 16
	defaultBufferBytes = 4 << 30
	// requiredLimitBytes bounds the streams that need no bound, where NATS insists on one.
	requiredLimitBytes = 1 << 30
	day                = 24 * time.Hour
)

func (f Family) config(options Options) jetstream.StreamConfig {
	// AllowDirect stays off: a replica's answer to a read may be stale.
	config := jetstream.StreamConfig{
		Name: f.Stream(), Subjects: []string{f.Under()}, Replicas: max(1, options.Replicas),
		Metadata: map[string]string{
			formatKey:     strconv.Itoa(FormatVersion),
			partitionsKey: strconv.Itoa(options.Partitions),
			deploymentKey: options.Deployment,
		},
	}
	switch f {
	case Usage:
		partitions := options.Partitions
		config.Subjects = append(config.Subjects, intakePrefix+">")
		config.SubjectTransform = &jetstream.SubjectTransformConfig{
			Source:      "headroom.usage.*.*",
			Destination: fmt.Sprintf("%s{{partition(%d,2)}}.{{wildcard(1)}}.{{wildcard(2)}}", intakePrefix, partitions),
		}
		config.Discard = jetstream.DiscardNew
		config.MaxBytes = cmp.Or(options.BufferBytes, defaultBufferBytes)
		// Nats-Msg-Id is one namespace for all senders, so it would drop the second "batch-1" with an
		// acknowledgement. NATS turns it off only for a stream that has a source. This one never has a message.
		config.Sources = []*jetstream.StreamSource{{Name: Admin.Stream(), FilterSubject: Admin.Subject() + gapToken}}
	case Margins:
		config.MaxAge = 7 * day
		config.MaxBytes = 256 << 20
	case Work, Rejected:
		config.MaxAge = 90 * day
		config.MaxBytes = 1 << 30
	case Commands:
		config.MaxAge = 90 * day
		config.MaxBytes = 256 << 20
	case Alerts:
		// An alert's last event is its state, so these are bounded by subject and not by age.
		config.MaxMsgsPerSubject = 10_000
	case State, Notes:
		config.MaxMsgsPerSubject = 1
	case Invoices, Admin:
		config.DenyDelete = true
		config.DenyPurge = true
	case Market:
		// Offers come and go on a few subjects. Each lease has subjects of its own, which never fill.
		config.MaxMsgsPerSubject = 10_000
	case Accounts:
		config.Subjects = append(config.Subjects, CatalogCommits)
		config.DenyDelete = true
	case Images:
	}
	config.AllowAtomicPublish = f.takesBatches()
	if f != Usage && options.StreamLimitBytes > 0 {
		if config.MaxBytes == 0 {
			config.Discard = jetstream.DiscardNew // an old invoice or document must never make way for a new one
		}
		config.MaxBytes = min(cmp.Or(config.MaxBytes, options.StreamLimitBytes), options.StreamLimitBytes)
	}
	if !f.Durable() && config.Replicas == 1 {
		// These can be computed again, and are too many to sync one by one.
		config.PersistMode = jetstream.AsyncPersistMode
	}
	return config
}
