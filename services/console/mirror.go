package console

import (
	"context"
	"fmt"
	"maps"
	"math/big"
	"time"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/services/console/internal/chart"
)

const (
	mirroredKeys = 200_000
	// reportSlack is how late a busy meter's report of a step may be.
	reportSlack = 2 * time.Minute
)

// standing is the account's own part of query.Margins.
type standing struct {
	Account  string    `json:"account"`
	Resource string    `json:"resource"`
	Time     time.Time `json:"time"`
	Unit     string    `json:"unit"`
	query.Figures
	// nearness orders standings: the share of the limit in use, or -1 with no limit.
	nearness float64
}

// Used is a level's present value, or the last 15 minutes of an amount.
func (s standing) Used() string {
	if s.Level != "" {
		return s.Level
	}
	return s.Usage
}

// Allowed is what Used is held against.
func (s standing) Allowed() string {
	if s.Level != "" {
		return s.Limit
	}
	return s.Allowance
}

// Limited reports whether there is a limit to be near.
func (s standing) Limited() bool { return exact.ReadShown(s.Allowed()).Sign() > 0 }

// Over reports whether the limit is exceeded.
func (s standing) Over() bool {
	return s.Limited() && exact.ReadShown(s.Used()).Cmp(exact.ReadShown(s.Allowed())) > 0
}

// Percent needs a limit.
func (s standing) Percent() string {
	return percent(exact.ReadShown(s.Used()), exact.ReadShown(s.Allowed()))
}

// Bar is the length of a bar on which the limit is at two thirds.
func (s standing) Bar() chart.Percent { return chart.Percent(min(max(s.near()*200/3, 0), 100)) }

func (s standing) near() float64 {
	allowed := exact.ReadShown(s.Allowed())
	if allowed.Sign() <= 0 {
		return -1
	}
	return max(chart.Float(new(big.Rat).Quo(exact.ReadShown(s.Used()), allowed)), 0)
}

// mirror holds the margins that the meters last published. They publish each
// active key at every step, so it never needs more than the last few minutes,
// and catches up on demand instead of following a stream that nobody is watching.
type mirror struct {
	Bus    *bus.Bus
	Terms  *terms.Registry
	Now    func() time.Time
	seen   uint64
	latest map[store.Key]standing
}

// tightest returns each active account's standing that is nearest to its limit.
func (m *mirror) tightest(ctx context.Context) (map[string]standing, error) {
	step := time.Duration(m.Terms.Current().Catalog.StepMs) * time.Millisecond
	expired := m.Now().Add(-step - time.Duration(query.RollingMs)*time.Millisecond)
	maps.DeleteFunc(m.latest, func(_ store.Key, s standing) bool { return s.Time.Before(expired) })
	if err := m.catchUp(ctx, m.Now().Add(-step-reportSlack)); err != nil {
		return nil, err
	}
	tightest := map[string]standing{}
	for key, s := range m.latest {
		if best, found := tightest[key.Account]; !found || s.nearness > best.nearness ||
			s.nearness == best.nearness && s.Resource < best.Resource {
			tightest[key.Account] = s
		}
	}
	return tightest, nil
}

func (m *mirror) catchUp(ctx context.Context, oldest time.Time) error {
	filter := bus.Margins.Subject() + ".*.*"
	head, err := bus.Last[standing](ctx, m.Bus, filter)
	if err == nil && head.Sequence < m.seen {
		m.seen = 0 // a broker that crashes may lose the last margins
	}
	if err != nil || head.Sequence <= m.seen || head.Data.Time.Before(oldest) {
		return err
	}
	// Search for the first message that is recent enough.
	for high := head.Sequence - 1; m.seen < high; {
		middle := m.seen + (high-m.seen)/2
		next := high
		err := bus.Replay(ctx, m.Bus, filter, middle, func(stored bus.Stored[standing]) error {
			if stored.Data.Time.Before(oldest) {
				m.seen = middle + 1
			} else {
				next = middle
			}
			return bus.ErrStop
		})
		if err != nil {
			return err
		}
		if next == high && m.seen <= middle {
			return nil // the stream has been emptied
		}
		high = next
	}
	return bus.Follow(ctx, m.Bus, filter, m.seen, func(stored bus.Stored[standing]) error {
		s := stored.Data
		for _, figure := range []string{s.Used(), s.Allowed()} {
			if _, err := exact.ParseDecimal(figure); err != nil {
				return fmt.Errorf("message %d on %s: %w", stored.Sequence, stored.Subject, err)
			}
		}
		key := store.Key{Account: s.Account, Resource: s.Resource}
		if _, held := m.latest[key]; held || len(m.latest) < mirroredKeys {
			s.nearness = s.near()
			m.latest[key] = s
		}
		m.seen = stored.Sequence
		if m.seen >= head.Sequence {
			return bus.ErrStop
		}
		return nil
	})
}
