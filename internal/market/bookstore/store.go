// Package bookstore keeps the market's book in JetStream, and carries out the effects of its changes.
//
// A change and its event are stored in one compare-and-set. The effects (limits, commands,
// postings and events) are then applied from the book's outbox, in order. Each is
// idempotent, so any process may apply them, and several may do so at once.
package bookstore

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// The book is one NATS message, which may be 1 MB after base64. New business is refused well
// below that, so that the leases already in it always have room to fail over and settle.
const (
	fullBytes    = 192 << 10
	crowdedBytes = 320 << 10
)

var (
	bookSubject  = bus.MarketBookKey.Subject()
	allEstimates = bus.EstimatesKey.Under()
)

// Store reads and changes the book. It is safe for concurrent use.
type Store struct {
	Bus       *bus.Bus
	Terms     *terms.Registry
	Submitter *submit.Submitter
	Log       *slog.Logger
	Now       func() time.Time

	mutex sync.Mutex
	// estimates is keyed by each account's subject, and listed holds the same estimates in one list.
	estimates     map[string][]book.Estimate
	listed        []book.Estimate
	estimatesSeen uint64

	earned earned
}

// packed is the book as gzipped JSON.
type packed struct {
	Book []byte `json:"book"`
}

func (p packed) open() (current *book.Book, text []byte, err error) {
	current = new(book.Book)
	if len(p.Book) == 0 {
		text, err = json.Marshal(current)
		if err != nil {
			return current, text, fmt.Errorf("encode the market's book: %w", err)
		}
		return current, text, nil
	}
	reader, err := gzip.NewReader(bytes.NewReader(p.Book))
	if err == nil {
		text, err = io.ReadAll(reader)
	}
	if err == nil {
		err = json.Unmarshal(text, current)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("read the market's book on %s: %w", bookSubject, err)
	}
	return current, text, nil
}

func pack(text []byte) (packed, error) {
	var buffer bytes.Buffer
	writer := gzip.NewWriter(&buffer)
	_, err := writer.Write(text)
	err = errors.Join(err, writer.Close())
	return packed{buffer.Bytes()}, err
}

// Book reads the book.
func (s *Store) Book(ctx context.Context) (*book.Book, error) {
	stored, err := bus.Last[packed](ctx, s.Bus, bookSubject)
	if err != nil {
		return nil, fmt.Errorf("read the market's book: %w", err)
	}
	current, _, err := stored.Data.open()
	return current, err
}

// Moment returns the catalog and the time, without the estimates.
func (s *Store) Moment() book.World {
	return book.World{Catalog: s.Terms.Current().Catalog, Now: book.Time(s.Now().UnixMilli())}
}

// World is Moment with the latest estimates.
func (s *Store) World(ctx context.Context) (book.World, error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	err := s.readEstimates(ctx)
	w := s.Moment()
	w.Estimates = s.listed
	return w, err
}

func (s *Store) readEstimates(ctx context.Context) error {
	last, err := bus.Last[json.RawMessage](ctx, s.Bus, allEstimates)
	if err != nil || last.Sequence == s.estimatesSeen {
		return err
	}
	// The notes stream may be lost in a crash. Its sequences then start again, so read it from the beginning.
	if s.estimates == nil || last.Sequence < s.estimatesSeen {
		s.estimates = map[string][]book.Estimate{}
		s.estimatesSeen = 0
	}
	err = bus.Replay(ctx, s.Bus, allEstimates, s.estimatesSeen, func(stored bus.Stored[[]book.Estimate]) error {
		s.estimates[stored.Subject] = stored.Data
		s.estimatesSeen = stored.Sequence
		return nil
	})
	s.listed = nil
	for _, subject := range slices.Sorted(maps.Keys(s.estimates)) {
		s.listed = append(s.listed, s.estimates[subject]...)
	}
	return err
}

// PutEstimates replaces an account's estimates.
func (s *Store) PutEstimates(ctx context.Context, account string, estimates []book.Estimate) error {
	return bus.Put(ctx, s.Bus, bus.EstimatesKey.Subject(account), estimates)
}

// edit applies a change to the book, and stores the result if it differs. On a conflict it calls change again.
func (s *Store) edit(ctx context.Context, change func(current *book.Book, storedBytes int) error) error {
	_, err := bus.Update(ctx, s.Bus, bookSubject, func(stored *packed) error {
		current, before, err := stored.open()
		if err == nil {
			err = change(current, len(stored.Book))
		}
		if err != nil {
			return err
		}
		after, err := json.Marshal(current)
		if err != nil {
			return fmt.Errorf("encode the market's book: %w", err)
		}
		if bytes.Equal(before, after) {
			return bus.ErrStop
		}
		*stored, err = pack(after)
		return err
	})
	if refusal, refused := errors.AsType[*book.RefusalError](err); refused {
		return classify(refusal)
	}
	return err
}

func classify(refusal *book.RefusalError) error {
	switch refusal.Cause {
	case book.Unknown:
		return errs.NotFound("%w", refusal)
	case book.Unavailable:
		return errs.Conflict("%w", refusal)
	default:
		return errs.Invalid("%w", refusal)
	}
}

// Change applies one of the market service's own changes to the book. Its effects wait until Flush.
func (s *Store) Change(ctx context.Context, change func(*book.Book, book.World)) error {
	return s.edit(ctx, func(current *book.Book, storedBytes int) error {
		w, err := s.World(ctx)
		w.Crowded = storedBytes > crowdedBytes
		if err == nil {
			change(current, w)
		}
		return err
	})
}

// Advance applies the passing of time to the book, and then flushes the outbox.
func (s *Store) Advance(ctx context.Context) error {
	err := s.edit(ctx, func(current *book.Book, _ int) error {
		// Waiting for the outbox to empty keeps it from growing while its effects fail.
		if len(current.Outbox) == 0 {
			current.Advance(s.Moment().Now)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return s.Flush(ctx)
}

// Trade carries out a buyer's or an admin's action, and returns its answer.
func Trade[T any](ctx context.Context, s *Store, trade func(*book.Book, book.World) (T, error)) (answer T, err error) {
	err = s.edit(ctx, func(current *book.Book, storedBytes int) error {
		w, err := s.World(ctx)
		if err != nil {
			return err
		}
		offers := len(current.Offers)
		leases := len(current.Leases)
		pledges := len(current.Pledges)
		answer, err = trade(current, w)
		if storedBytes > fullBytes &&
			(len(current.Offers) > offers || len(current.Leases) > leases || len(current.Pledges) > pledges) {
			return errs.Conflict("the market's book is full: try again when some leases have settled")
		}
		return err
	})
	if err != nil {
		return answer, err
	}
	if err := s.Flush(ctx); err != nil {
		s.Log.Warn("a trade is stored, and the market service will carry out its effects", "error", err)
	}
	return answer, nil
}
