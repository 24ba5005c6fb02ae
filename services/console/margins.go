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
	maxLatestMargins = 200_000
	// reportSlack is how late a busy meter's report of a step may be.
	reportSlack = 2 * time.Minute
)

// usageNow is the account-level part of query.Margins.
type usageNow struct {
	Account  string    `json:"account"`
	Resource string    `json:"resource"`
	Time     time.Time `json:"time"`
	Unit     string    `json:"unit"`
	query.Figures
	// nearness is for sorting: the share of the limit that is in use, or -1 if there is no limit.
	nearness float64
}

// Used is a level's present value, or the last 15 minutes of an amount.
func (s usageNow) Used() string {
	if s.Level != "" {
		return s.Level
	}
	return s.Usage
}

// Allowed is the limit or allowance that Used is compared with.
func (s usageNow) Allowed() string {
	if s.Level != "" {
		return s.Limit
	}
	return s.Allowance
}

// Limited reports whether there is a limit to be near.
func (s usageNow) Limited() bool { return exact.ReadShown(s.Allowed()).Sign() > 0 }

// Over reports whether the limit is exceeded.
func (s usageNow) Over() bool {
	return s.Limited() && exact.ReadShown(s.Used()).Cmp(exact.ReadShown(s.Allowed())) > 0
}

// Percent returns Used as a percentage of Allowed. Call it only if Limited.
func (s usageNow) Percent() string {
	return percent(exact.ReadShown(s.Used()), exact.ReadShown(s.Allowed()))
}

// Bar is the length of a bar on which the limit is at two thirds.
func (s usageNow) Bar() chart.Percent { return chart.Percent(min(max(s.near()*200/3, 0), 100)) }

func (s usageNow) near() float64 {
	allowed := exact.ReadShown(s.Allowed())
	if allowed.Sign() <= 0 {
		return -1
	}
	return max(chart.Float(new(big.Rat).Quo(exact.ReadShown(s.Used()), allowed)), 0)
}

// latestMargins holds the margins that the meters last published. They publish every active
// account and resource at each step, so the last few minutes of the stream are enough. It
// catches up on demand, instead of following the stream while nobody looks at the console.
type latestMargins struct {
	Bus    *bus.Bus
	Terms  *terms.Registry
	Now    func() time.Time
	seen   uint64
	latest map[store.Key]usageNow
}

// tightest returns, for each active account, the resource that is nearest to its limit.
func (m *latestMargins) tightest(ctx context.Context) (map[string]usageNow, error) {
	step := time.Duration(m.Terms.Current().Catalog.StepMs) * time.Millisecond
	expired := m.Now().Add(-step - time.Duration(query.RollingMs)*time.Millisecond)
	maps.DeleteFunc(m.latest, func(_ store.Key, s usageNow) bool { return s.Time.Before(expired) })
	if err := m.catchUp(ctx, m.Now().Add(-step-reportSlack)); err != nil {
		return nil, err
	}
	tightest := map[string]usageNow{}
	for key, s := range m.latest {
		best, found := tightest[key.Account]
		if !found || s.nearness > best.nearness ||
			s.nearness == best.nearness && s.Resource < best.Resource {
			tightest[key.Account] = s
		}
	}
	return tightest, nil
}

func (m *latestMargins) catchUp(ctx context.Context, oldest time.Time) error {
	filter := bus.Margins.Subject() + ".*.*"
	head, err := bus.Last[usageNow](ctx, m.Bus, filter)
	if err == nil && head.Sequence < m.seen {
		m.seen = 0 // NATS may lose the last margins in a crash
	}
	if err != nil || head.Sequence <= m.seen || head.Data.Time.Before(oldest) {
		return err
	}
	// Search for the first message that is recent enough.
	for high := head.Sequence - 1; m.seen < high; {
		middle := m.seen + (high-m.seen)/2
		next := high
		err := bus.Replay(ctx, m.Bus, filter, middle, func(stored bus.Stored[usageNow]) error {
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
	return bus.Follow(ctx, m.Bus, filter, m.seen, func(stored bus.Stored[usageNow]) error {
		s := stored.Data
		for _, figure := range []string{s.Used(), s.Allowed()} {
			if _, err := exact.ParseDecimal(figure); err != nil {
				return fmt.Errorf("message %d on %s: %w", stored.Sequence, stored.Subject, err)
			}
		}
		key := store.Key{Account: s.Account, Resource: s.Resource}
		if _, held := m.latest[key]; held || len(m.latest) < maxLatestMargins {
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
