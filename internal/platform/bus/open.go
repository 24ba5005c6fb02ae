package bus

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"
)

// openStreams finds the streams, and creates those of a new deployment.
func (b *Bus) openStreams(ctx context.Context) error {
	b.streams = map[Family]jetstream.Stream{}
	if err := b.findMissing(ctx); err != nil {
		return err
	}
	used := b.used()
	if used {
		// Another process may have created the missing ones and begun to use them, all since they were looked for.
		if err := b.findMissing(ctx); err != nil {
			return err
		}
	}
	if err := b.readIdentity(); err != nil {
		return err
	}
	lost := slices.ContainsFunc(Families, func(f Family) bool { return b.Needs(f) && b.streams[f] == nil })
	if b.options.Inspect || used && lost {
		return nil
	}
	return b.complete(ctx)
}

// Needs reports whether it would be a loss if a family's stream were missing.
func (b *Bus) Needs(family Family) bool {
	if family != Accounts {
		return family.Durable()
	}
	// No stream is marked with the present format before this one exists.
	for _, stream := range b.streams {
		if stream != nil && stream.CachedInfo().Config.Metadata[formatKey] != "1" {
			return true
		}
	}
	return false
}

// eachStream replaces the handle of each family with what open returns, which may be nil.
func (b *Bus) eachStream(open func(Family, jetstream.Stream) (jetstream.Stream, error)) error {
	opened := make([]jetstream.Stream, len(Families))
	var group errgroup.Group
	for i, family := range Families {
		group.Go(func() (err error) {
			opened[i], err = open(family, b.streams[family])
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for i, family := range Families {
		b.streams[family] = opened[i]
	}
	return nil
}

// findMissing looks for the streams that have no handle yet. It refuses newer data before anything is touched.
func (b *Bus) findMissing(ctx context.Context) error {
	return b.eachStream(func(family Family, known jetstream.Stream) (jetstream.Stream, error) {
		if known != nil {
			return known, nil
		}
		stream, err := b.find(ctx, family)
		if errors.Is(err, ErrMissing) {
			return stream, nil
		}
		if err != nil {
			return nil, err
		}
		switch format, err := strconv.Atoi(stream.CachedInfo().Config.Metadata[formatKey]); {
		case err != nil:
			return nil, fmt.Errorf("stream %s was not created by Headroom", family.Stream())
		case format > FormatVersion:
			return nil, fmt.Errorf("stream %s has format %d: %w", family.Stream(), format, ErrNewerFormat)
		}
		return stream, nil
	})
}

// used reports whether a service has ever worked on the streams, which it only does once they all exist.
func (b *Bus) used() bool {
	for family, stream := range b.streams {
		if stream == nil {
			continue
		}
		// A sender may get to the usage stream at once, but only a meter trims it.
		state := stream.CachedInfo().State
		if state.FirstSeq > 1 || family != Usage && state.LastSeq > 0 {
			return true
		}
	}
	return false
}

// readIdentity takes the deployment and the partitions from the first stream that names them.
func (b *Bus) readIdentity() (err error) {
	b.Partitions = cmp.Or(b.options.Partitions, defaultPartitions)
	for _, family := range slices.Insert(slices.Clone(Families), 0, State) {
		if b.streams[family] == nil || Owner(b.streams[family].CachedInfo()) == "" {
			continue
		}
		metadata := b.streams[family].CachedInfo().Config.Metadata
		b.Deployment = metadata[deploymentKey]
		b.Partitions, err = strconv.Atoi(metadata[partitionsKey])
		if err != nil {
			return fmt.Errorf("stream %s has no partition count", family.Stream())
		}
		break
	}
	if wanted := b.options.Partitions; wanted != 0 && wanted != b.Partitions {
		return fmt.Errorf("the usage stream has %d partitions, which can't be changed to %d", b.Partitions, wanted)
	}
	return nil
}

// complete creates the missing streams, and brings the others' configurations up to date.
func (b *Bus) complete(ctx context.Context) (err error) {
	options := b.options
	options.Deployment = cmp.Or(b.Deployment, options.Deployment, rand.Text())
	options.Partitions = b.Partitions
	for _, family := range Families {
		if stream := b.streams[family]; stream != nil && options.Replicas == 0 {
			options.Replicas = stream.CachedInfo().Config.Replicas
		}
	}
	if b.streams[Usage] == nil {
		// It comes first and alone, so that processes which start together agree on the deployment that it names.
		b.streams[Usage], err = b.create(ctx, Usage, options)
		if err == nil {
			err = b.readIdentity()
		}
		if err != nil {
			return err
		}
		options.Deployment = b.Deployment
		options.Partitions = b.Partitions
	}
	if b.streams[Accounts] == nil {
		b.streams[Accounts], err = b.create(ctx, Accounts, options)
		if err != nil {
			return err
		}
	}
	return b.eachStream(func(family Family, stream jetstream.Stream) (jetstream.Stream, error) {
		if stream == nil {
			return b.create(ctx, family, options)
		}
		return b.reconfigure(ctx, family, stream, options)
	})
}

// ErrBeingCreated reports a stream that another process is creating.
var ErrBeingCreated = errors.New("another process is creating it")

func (b *Bus) create(ctx context.Context, family Family, options Options) (jetstream.Stream, error) {
	const limitRequired = 10113
	ctx, cancel := withTimeout(ctx)
	defer cancel()
	stream, err := b.JS.CreateStream(ctx, family.config(options))
	if refusal, refused := errors.AsType[*jetstream.APIError](err); refused && refusal.ErrorCode == limitRequired {
		options.StreamLimitBytes = requiredLimitBytes
		stream, err = b.JS.CreateStream(ctx, family.config(options))
	}
	if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
		stream, err = b.find(ctx, family)
	}
	if errors.Is(err, ErrMissing) {
		err = ErrBeingCreated // on a cluster its name is taken before it can be found
	}
	if err != nil {
		return nil, fmt.Errorf("create stream %s: %w", family.Stream(), err)
	}
	return stream, nil
}

// reconfigure gives a stream the sizes that were asked for, and whatever an earlier release left out.
func (b *Bus) reconfigure(
	ctx context.Context, family Family, stream jetstream.Stream, options Options,
) (jetstream.Stream, error) {
	info := stream.CachedInfo()
	wanted := family.config(options)
	config := info.Config
	if Owner(info) == "" {
		config.Metadata = wanted.Metadata
	}
	if config.Metadata[formatKey] != wanted.Metadata[formatKey] {
		config.Metadata = maps.Clone(config.Metadata)
		config.Metadata[formatKey] = wanted.Metadata[formatKey]
	}
	config.AllowAtomicPublish = wanted.AllowAtomicPublish
	if len(config.Sources) < len(wanted.Sources) {
		config.Sources = wanted.Sources
		config.Duplicates = 0
	}
	if b.options.Replicas != 0 && config.PersistMode != jetstream.AsyncPersistMode { // NATS can't replicate those
		config.Replicas = b.options.Replicas
	}
	if family == Usage && options.BufferBytes != 0 || family != Usage && options.StreamLimitBytes != 0 {
		// NATS would meet a lower limit by dropping the oldest messages.
		shrinks := config.MaxBytes < 0 || wanted.MaxBytes < config.MaxBytes
		if held := int64(info.State.Bytes); shrinks && held > wanted.MaxBytes/4 {
			b.log.Warn("a stream is too full to shrink now, so it keeps its size", "stream", config.Name, "holds", held)
		} else {
			config.MaxBytes = wanted.MaxBytes
			config.Discard = wanted.Discard
		}
	}
	if reflect.DeepEqual(config, info.Config) {
		return stream, nil
	}
	return b.update(ctx, config)
}

func (b *Bus) update(ctx context.Context, config jetstream.StreamConfig) (jetstream.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	stream, err := b.JS.UpdateStream(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("reconfigure stream %s: %w", config.Name, err)
	}
	return stream, nil
}

// Rebuild creates the missing streams of a deployment. Nothing else may be using the Bus.
//
// If the streams name another deployment, they must be ones that no meter has read.
// They are replaced, but for the messages in the usage stream.
func (b *Bus) Rebuild(ctx context.Context, deployment string, partitions int) error {
	if b.Deployment != "" && b.Deployment != deployment {
		if err := b.discard(ctx, deployment, partitions); err != nil {
			return err
		}
	}
	b.Deployment = deployment
	b.Partitions = partitions
	return b.complete(ctx)
}

func (b *Bus) discard(ctx context.Context, deployment string, partitions int) error {
	usage, err := b.UsageState(ctx)
	if err != nil {
		return err
	}
	if usage.State.Msgs > 0 && partitions != b.Partitions {
		return fmt.Errorf("the usage stream holds messages in %d partitions, and the deployment has %d",
			b.Partitions, partitions)
	}
	return b.eachStream(func(family Family, stream jetstream.Stream) (jetstream.Stream, error) {
		if family == Usage && usage.State.Msgs > 0 {
			usage.Config.Metadata[deploymentKey] = deployment
			return b.update(ctx, usage.Config)
		}
		if stream == nil {
			return stream, nil
		}
		if err := b.JS.DeleteStream(ctx, family.Stream()); err != nil {
			return nil, fmt.Errorf("delete stream %s: %w", family.Stream(), err)
		}
		return nil, nil
	})
}
