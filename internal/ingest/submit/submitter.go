// Package submit checks usage records and puts them on the usage stream.
package submit

import (
	"context"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

const (
	// maxMessageBytes fits NATS's default limit of 1 MB, even in base64 and with one more record.
	maxMessageBytes   = 512 << 10
	maxWaitingCommits = 256
	maxCommitBytes    = 8 << 20
)

// Submitter writes a process's submissions to the usage stream. JetStream syncs the disk once for each message,
// however little is in it, so the Submitter groups the commits that queue up while it writes the last.
type Submitter struct {
	bus     *bus.Bus
	terms   *terms.Registry
	now     func() time.Time
	commits chan *commit
}

type commit struct {
	messages []bus.Intake
	bytes    int
	done     chan error
}

// New returns a Submitter. Commits wait until Run is called.
func New(b *bus.Bus, registry *terms.Registry, now func() time.Time) *Submitter {
	return &Submitter{bus: b, terms: registry, now: now, commits: make(chan *commit, maxWaitingCommits)}
}

// Admit fails if no commit would be taken. Ask before checking records: by a wrong clock, good ones look bad.
func (s *Submitter) Admit(ctx context.Context) error { return s.bus.Admit(ctx) }

// Run writes commits until ctx ends.
func (s *Submitter) Run(ctx context.Context) {
	for {
		select {
		case first := <-s.commits:
			s.writeGroup(ctx, first)
		case <-ctx.Done():
			return
		}
	}
}

// writeGroup writes a commit together with those that are queued behind it.
func (s *Submitter) writeGroup(ctx context.Context, first *commit) {
	group := []*commit{first}
	messages := first.messages
	bytes := first.bytes
	for len(s.commits) > 0 && bytes < maxCommitBytes {
		next := <-s.commits
		group = append(group, next)
		messages = append(messages, next.messages...)
		bytes += next.bytes
	}
	err := s.bus.Submit(ctx, join(messages, bytes)...)
	for _, c := range group {
		c.done <- err
	}
}

// write returns once messages of a total size are on disk.
func (s *Submitter) write(ctx context.Context, messages []bus.Intake, bytes int) error {
	c := &commit{messages: messages, bytes: bytes, done: make(chan error, 1)}
	select {
	case s.commits <- c:
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-c.done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// join packs messages of a total size into fewer: a single shared one if they all fit in it,
// and otherwise as few for each partition as hold them.
func join(messages []bus.Intake, bytes int) []bus.Intake {
	mixed := slices.ContainsFunc(messages, func(m bus.Intake) bool { return m.Kind != bus.Checked })
	if len(messages) > 1 && bytes <= maxMessageBytes && !mixed {
		shared := bus.Intake{Partition: bus.Shared, Kind: bus.Checked, Data: make([]byte, 0, bytes)}
		for _, message := range messages {
			shared.Data = append(shared.Data, message.Data...)
		}
		return []bus.Intake{shared}
	}
	var joined []bus.Intake
	lastOf := map[int]int{}
	for _, message := range messages {
		if at, found := lastOf[message.Partition]; found {
			last := &joined[at]
			fits := len(last.Data)+len(message.Data) <= maxMessageBytes
			if fits && last.Kind == message.Kind && last.Kind != bus.Control {
				last.Data = append(last.Data, message.Data...)
				continue
			}
		}
		lastOf[message.Partition] = len(joined)
		joined = append(joined, message)
	}
	return joined
}
