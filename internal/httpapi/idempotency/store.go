// Package idempotency remembers the answers to requests that carry an Idempotency-Key.
//
// A request claims its key by compare-and-set on a JetStream document, renews the claim while it runs, and then
// replaces the claim with its answer. A repeat, on any gateway, waits for that answer. If it sees the claim stay
// unchanged for a whole lease, the first request's process has died. So no two clocks need to agree about a lease.
package idempotency

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	// Lifetime is how long a key is remembered, from its first use.
	Lifetime = 24 * time.Hour
	// DefaultLease is long enough for a NATS cluster to elect a new leader.
	DefaultLease = 10 * time.Second

	longestPoll = 250 * time.Millisecond
)

// The reasons why a request is neither run nor given the first answer.
var (
	ErrReused  = errors.New("this Idempotency-Key was used for another request")
	ErrRunning = errors.New("the first request with this Idempotency-Key is still running: send it again later")
	ErrInDoubt = errors.New("the first request with this Idempotency-Key was interrupted, and may have taken effect: " +
		"check, and if it has not, send it with a new key")
	ErrTooLarge = errors.New("the first request with this Idempotency-Key was carried out, " +
		"but its answer was too large to keep")
	ErrOverBudget = errors.New("too many answers are kept for this token: send it later, or without an Idempotency-Key")
)

// errTakenOver reports that a claim has passed to a repeat.
var errTakenOver = errors.New("a repeat has taken the request over")

// Request is a request that carries a key.
type Request struct {
	// Token is the caller's secret. Each token has keys of its own.
	Token, Key string
	// Digest stands for all that makes this request differ from another.
	Digest []byte
	// Resumable means that it is safe to run again after an interruption.
	Resumable bool
}

// Store keeps claims and answers.
type Store struct {
	bus    *bus.Bus
	now    func() time.Time
	lease  time.Duration
	budget *budget
}

// NewStore returns a store whose claims lapse after lease. Every gateway must use the same lease.
func NewStore(b *bus.Bus, now func() time.Time, lease time.Duration) *Store {
	return &Store{bus: b, now: now, lease: lease, budget: newBudget(dailyBytes)}
}

// record is the document of one key. With neither an Owner nor an Answer, the last attempt failed and may be repeated.
type record struct {
	// RequestID is the same for every attempt.
	RequestID   string    `json:"request_id"`
	Fingerprint []byte    `json:"fingerprint"`
	Created     time.Time `json:"created"`
	// Owner names the attempt that is running.
	Owner string `json:"owner,omitempty"`
	// Renewals makes each renewal of a claim differ from the one before.
	Renewals int           `json:"renewals,omitempty"`
	Answer   *sealedAnswer `json:"answer,omitempty"`
}

// Begin returns either the first answer to a request, or a claim under which to run it. The caller must Close a claim.
// While another attempt is running, Begin waits until ctx ends.
func (s *Store) Begin(ctx context.Context, request Request) (*Claim, *Answer, error) {
	secrets, err := deriveSecrets(request)
	if err != nil {
		return nil, nil, err
	}
	claim := &Claim{store: s, secrets: secrets, owner: rand.Text()}
	var watch leaseWatch
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, longestPoll) {
		// The time is taken first, so that a slow read can't make a live claim look lapsed.
		asked := time.Now()
		stored, err := bus.Last[record](ctx, s.bus, secrets.subject())
		if err != nil {
			return nil, nil, fmt.Errorf("look up the Idempotency-Key: %w", err)
		}
		found := stored.Data
		if stored.Sequence == 0 || s.now().Sub(found.Created) >= Lifetime {
			found = record{RequestID: rand.Text(), Fingerprint: secrets.fingerprint, Created: s.now().UTC()}
		}
		lapsed := found.Owner != "" && watch.unchangedFor(stored.Sequence, asked) >= s.lease
		switch {
		case !bytes.Equal(found.Fingerprint, secrets.fingerprint):
			return nil, nil, ErrReused
		case found.Answer != nil:
			answer, err := s.open(ctx, secrets, found.Answer)
			return nil, answer, err
		case lapsed && !request.Resumable:
			return nil, nil, ErrInDoubt
		case lapsed || found.Owner == "":
			err := claim.take(ctx, found, stored.Sequence)
			if err == nil {
				return claim, nil, nil
			}
			if !errors.Is(err, bus.ErrConflict) {
				return nil, nil, err
			}
		}
		if bus.Sleep(ctx, pause) != nil {
			return nil, nil, ErrRunning
		}
	}
}

// leaseWatch measures how long a document has gone without being rewritten.
type leaseWatch struct {
	sequence uint64
	since    time.Time
}

func (w *leaseWatch) unchangedFor(sequence uint64, asked time.Time) time.Duration {
	if sequence != w.sequence {
		w.sequence = sequence
		w.since = time.Now()
	}
	return asked.Sub(w.since)
}
