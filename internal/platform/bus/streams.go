package bus

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/pkg/subject"
)

// FormatVersion is the version of everything that Headroom keeps in JetStream.
const FormatVersion = 1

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
	// Admin is the log of audit events.
	Admin Family = "admin"
	// State keeps only the last message of each subject: a document.
	State Family = "state"
	// Notes is State for what is rewritten often and can be lost, such as heartbeats.
	Notes Family = "notes"
)

// Families lists every family that has a stream.
var Families = []Family{Usage, Margins, Alerts, Invoices, Work, Images, Market, Commands, Rejected, Admin, State, Notes}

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

// Stream returns the stream that holds a subject or filter.
func (b *Bus) Stream(name string) jetstream.Stream {
	family, _, _ := strings.Cut(strings.TrimPrefix(name, "headroom."), ".")
	if family == "intake" {
		family = string(Usage)
	}
	return b.streams[family]
}

const (
	formatKey     = "headroom.format"
	partitionsKey = "headroom.partitions"
	deploymentKey = "headroom.deployment"

	defaultPartitions  = 16
	defaultBufferBytes = 4 << 30
	day                = 24 * time.Hour
)

func (f Family) config(options Options) jetstream.StreamConfig {
	// AllowDirect stays off: a replica's answer to a read may be stale.
	config := jetstream.StreamConfig{
		Name: f.Stream(), Subjects: []string{f.Under()}, Replicas: max(1, options.Replicas),
		Metadata: map[string]string{formatKey: strconv.Itoa(FormatVersion)},
	}
	switch f {
	case Usage:
		partitions := cmp.Or(options.Partitions, defaultPartitions)
		config.Subjects = append(config.Subjects, intakePrefix+">")
		config.SubjectTransform = &jetstream.SubjectTransformConfig{
			Source:      "headroom.usage.*.*",
			Destination: fmt.Sprintf("%s{{partition(%d,2)}}.{{wildcard(1)}}.{{wildcard(2)}}", intakePrefix, partitions),
		}
		config.Discard = jetstream.DiscardNew
		config.MaxBytes = cmp.Or(options.BufferBytes, defaultBufferBytes)
		config.Metadata[partitionsKey] = strconv.Itoa(partitions)
		config.Metadata[deploymentKey] = cmp.Or(options.Deployment, rand.Text())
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
	case Images:
	}
	if (f == Margins || f == Notes) && config.Replicas == 1 {
		// These can be computed again, and are too many to sync one by one.
		config.PersistMode = jetstream.AsyncPersistMode
	}
	return config
}

func (b *Bus) openStreams(ctx context.Context, options Options) error {
	// The usage stream comes first and alone, so that newer data is refused untouched.
	usage, err := b.openStream(ctx, Usage, options)
	if err != nil {
		return err
	}
	config := usage.CachedInfo().Config
	b.Deployment = config.Metadata[deploymentKey]
	b.Partitions, err = strconv.Atoi(config.Metadata[partitionsKey])
	if err != nil {
		return fmt.Errorf("stream %s has no partition count", config.Name)
	}
	if options.Partitions != 0 && options.Partitions != b.Partitions {
		return fmt.Errorf("the usage stream has %d partitions, which can't be changed to %d", b.Partitions,
			options.Partitions)
	}
	options.Replicas = config.Replicas
	opened := make([]jetstream.Stream, len(Families))
	opened[0] = usage
	var group errgroup.Group
	for i := 1; i < len(Families); i++ {
		group.Go(func() (err error) {
			opened[i], err = b.openStream(ctx, Families[i], options)
			return err
		})
	}
	b.streams = map[string]jetstream.Stream{}
	err = group.Wait()
	for i, family := range Families {
		b.streams[string(family)] = opened[i]
	}
	return err
}

func (b *Bus) openStream(ctx context.Context, family Family, options Options) (jetstream.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	wanted := family.config(options)
	stream, err := b.JS.Stream(ctx, wanted.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		stream, err = b.JS.CreateStream(ctx, wanted)
		if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
			stream, err = b.JS.Stream(ctx, wanted.Name)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("open stream %s: %w", wanted.Name, err)
	}
	config := stream.CachedInfo().Config
	switch format, err := strconv.Atoi(config.Metadata[formatKey]); {
	case err != nil:
		return nil, fmt.Errorf("stream %s was not created by Headroom", config.Name)
	case format > FormatVersion:
		return nil, fmt.Errorf("stream %s has format %d: %w", config.Name, format, ErrNewerFormat)
	}
	replicas := cmp.Or(options.Replicas, config.Replicas)
	maxBytes := config.MaxBytes
	if config.PersistMode == jetstream.AsyncPersistMode {
		replicas = config.Replicas // NATS can't replicate such a stream
	}
	if family == Usage {
		maxBytes = cmp.Or(options.BufferBytes, maxBytes)
	}
	// NATS would meet a lower limit by dropping the oldest messages, unread.
	if held := int64(stream.CachedInfo().State.Bytes); maxBytes < config.MaxBytes && held > maxBytes/4 {
		b.log.Warn("the usage stream is too full to shrink now, so it keeps its size", "holds", held, "limit",
			config.MaxBytes)
		maxBytes = config.MaxBytes
	}
	if replicas == config.Replicas && maxBytes == config.MaxBytes {
		return stream, nil
	}
	config.Replicas = replicas
	config.MaxBytes = maxBytes
	stream, err = b.JS.UpdateStream(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("resize stream %s: %w", config.Name, err)
	}
	return stream, nil
}
