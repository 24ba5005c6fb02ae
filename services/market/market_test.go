package market_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/embedded/chtest"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/market/bookstore"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/services/market"
	"github.com/headroom-metering/headroom/services/meter"
)

func TestMain(m *testing.M) { chtest.Main(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

const terms = `
grace: 10m
resources: {vcpu: {kind: level}}
plans:
  p:
    currency: USD
    limits: {vcpu: {total: 100}}
    charges: [{name: over, resource: vcpu, bill: overage, period: adaptive, price: 6}]
accounts:
  acme: {plan: p, start: 2025-03-01, market: [{resource: vcpu, rate: 0.9}]}
  spare: {plan: p, start: 2025-03-01, market: [{resource: vcpu, rate: 0.6, period: 1m, reserve: true}]}
  buyer: {plan: p, start: 2025-03-01}
  broker: {plan: p, start: 2025-03-01}
market: {broker: broker, interval: 1h, horizon: 3h, offer_lifetime: 2h}`

func at(clock string) time.Time { return must(time.Parse(time.DateTime, "2025-03-04 "+clock+":00")) }

// world is a market at 13:00, where acme can spare 10 and the reserve 5.
type world struct {
	*deploymenttest.Fixture
	t     *testing.T
	store *bookstore.Store
}

func newWorld(t *testing.T) *world {
	t.Helper()
	t.Parallel()
	w := &world{Fixture: deploymenttest.New(t, ""), t: t}
	w.SetClock(at("13:00"))
	w.ApplyCatalog(terms)
	w.Start(meter.Run)
	w.store = w.Market
	w.use("acme", "", "80", at("12:00").AddDate(0, 0, -2), at("16:00"))
	w.use("spare", "", "90", at("12:00").AddDate(0, 0, -2), at("16:00"))
	return w
}

func (w *world) use(account, instance, quantity string, from, to time.Time) {
	w.Send(usage.Record{
		Account:  account,
		Resource: "vcpu",
		Instance: instance,
		Quantity: quantity,
		TimeMs:   from.UnixMilli(),
		EndMs:    to.UnixMilli(),
	})
}

func (w *world) expect(want string, get func() string) {
	w.t.Helper()
	deploymenttest.Eventually(w.t, func() error {
		if got := get(); got != want {
			return fmt.Errorf("got %q, want %q", got, want)
		}
		return nil
	})
}

// offer waits for the offer from 14:00 to 15:00.
func (w *world) offer() (id string) {
	w.t.Helper()
	w.expect("10 for 10.00", func() string {
		for _, offer := range must(w.store.Offers(w.t.Context(), "buyer")) {
			id = offer.ID
			if offer.Start.Time().Equal(at("14:00")) {
				return fmt.Sprint(offer.Items[0].Quantity, " for ", offer.Price)
			}
		}
		return "none"
	})
	return id
}

func (w *world) accept(store *bookstore.Store, offer string, units book.Quantity) (book.Outcome, error) {
	return bookstore.Trade(w.t.Context(), store, func(current *book.Book, now book.World) (book.Outcome, error) {
		return current.Accept(now, offer, book.Order{
			Account: "buyer", Items: []book.Item{{Resource: "vcpu", Quantity: units * book.One}},
		})
	})
}

func (w *world) expectLimits(clock, want string) {
	w.t.Helper()
	w.expect(want, func() string {
		terms := must(w.Terms.Refresh(w.t.Context()))
		limits := []string{}
		for _, account := range []string{"acme", "spare", "buyer"} {
			limits = append(limits, terms.Of(account).
				LimitAt(terms.Catalog.Resources["vcpu"], catalog.Scope{}, at(clock).UnixMilli()).
				String())
		}
		return strings.Join(limits, " ")
	})
}

func replay[T any](w *world, filter string, describe func(T) string) func() string {
	return func() string {
		var lines []string
		must(0, bus.Replay(w.t.Context(), w.Bus, filter, 0, func(stored bus.Stored[T]) error {
			lines = append(lines, describe(stored.Data))
			return nil
		}))
		return strings.Join(lines, " ")
	}
}

func (w *world) expectEvents(account, want string) {
	w.t.Helper()
	w.expect(want, replay(w, bookstore.Events(account), func(e book.Event) string {
		return strings.TrimPrefix(string(e.Type), "headroom.market.lease.")
	}))
}

func (w *world) expectInvoices(want string) {
	w.t.Helper()
	w.SetClock(at("00:00").AddDate(0, 1, 0))
	closed := must(w.Invoicing.NewSession(w.t.Context()).
		CloseAll(w.t.Context(), "", invoicing.CloseOptions{By: "test", Adjust: true}))
	if len(closed.Failures) > 0 {
		w.t.Fatal(closed.Failures)
	}
	var lines []string
	for _, account := range []string{"buyer", "acme", "spare", "broker"} {
		for _, invoice := range must(ledger.Load(w.t.Context(), w.Bus, account)).Invoices {
			for _, line := range invoice.Lines {
				if line.Kind != "fee" {
					lines = append(lines, fmt.Sprint(account, " ", line.Kind, " ", line.Amount))
				}
			}
		}
	}
	if got := strings.Join(lines, ", "); got != want {
		w.t.Errorf("the invoices have %s\nwant %s", got, want)
	}
}

func TestALeaseFromEstimateToInvoices(t *testing.T) {
	w := newWorld(t)
	w.Start(market.Run)
	w.Start(market.Run)
	id := must(w.accept(w.store, w.offer(), 10)).Lease.ID
	w.expectLimits("13:59", "100 100 100")
	w.expectLimits("14:00", "90 100 110")
	w.SetClock(at("14:29"))
	w.expectEvents("buyer", "agreed started")

	// The buyer uses all that it holds, and acme needs 15 of its 20 back.
	w.use("buyer", "", "110", at("14:00"), at("14:30"))
	w.use("acme", "burst", "15", at("14:24"), at("14:40"))
	w.expectEvents("buyer", "agreed started shrunk")
	w.expectLimits("14:24", "100 100 110")
	w.expectLimits("14:30", "100 95 105")
	w.SetClock(at("14:30"))
	w.expectEvents("buyer", "agreed started shrunk resized")
	w.SetClock(at("15:05"))
	w.expectEvents("buyer", "agreed started shrunk resized returned settled")
	w.expectEvents("acme", "agreed shrunk settled")
	w.expectLimits("15:00", "100 100 100")
	w.expect("grant:10 grant:5 release:5", replay(w, command.Of("buyer"), func(c command.Command) string {
		return string(c.Kind) + ":" + c.Lease.Quantity
	}))
	w.expect("0", func() string { return fmt.Sprint(len(must(w.store.Book(t.Context())).Leases)) })

	for _, filter := range []string{bookstore.PublicOffers, bookstore.Events("buyer")} {
		seen := replay(w, filter, func(e json.RawMessage) string { return string(e) })()
		if strings.Contains(seen, "acme") || strings.Contains(seen, "spare") ||
			strings.Contains(seen, "floor") {
			t.Errorf("a buyer can read %s", seen)
		}
	}
	if _, err := w.store.Lease(t.Context(), "other", id); !errors.Is(err, errs.ErrNotFound) {
		t.Errorf("a stranger asked for the lease: %v", err)
	}
	got := fmt.Sprint(must(w.store.Earnings(t.Context(), "acme")), must(w.store.Lease(t.Context(), "acme", id)).Buyer)
	if got != "[{acme USD 3.60 0.00 0.00 0.00}]" {
		t.Errorf("acme sees %s", got)
	}
	const settled = "buyer lease 10.00, buyer refund -2.50, acme contribution -3.60, spare contribution -1.50, " +
		"broker commission -2.40"
	w.expectInvoices(settled)

	// Usage that comes after the invoice fills what acme had lent, and goes 1 over its own limit for 10 minutes.
	w.use("acme", "late", "20", at("14:00"), at("14:10"))
	w.expectInvoices(settled)
	w.use("acme", "later", "1", at("14:00"), at("14:10"))
	w.expectInvoices(strings.Replace(settled, ", spare", ", acme adjustment 1.00, spare", 1))
}

func TestRacingBuyersShareWhatThereIs(t *testing.T) {
	w := newWorld(t)
	w.Start(market.Run)
	offer := w.offer()
	outcomes := make([]error, 8)
	var racers sync.WaitGroup
	for i := range outcomes {
		store := w.Connect().Market
		racers.Go(func() { _, outcomes[i] = w.accept(store, offer, 3) })
	}
	racers.Wait()
	won := slices.DeleteFunc(outcomes, func(err error) bool { return errors.Is(err, errs.ErrConflict) })
	if len(won) != 3 ||
		errors.Join(won...) != nil {
		t.Errorf("those not refused ended with %v", won)
	}
	w.expectLimits("14:30", "91 100 109")
	w.expectEvents("buyer", "agreed agreed agreed")
}

func TestEffectsOutliveTheirWriterAndIgnoreAStaleOne(t *testing.T) {
	w := newWorld(t)
	stop := w.Start(market.Run)
	offer := w.offer()
	stop()
	// The writer dies between storing the lease and carrying it out.
	must(0, w.store.Change(t.Context(), func(current *book.Book, now book.World) {
		must(current.Accept(now, offer, book.Order{Account: "buyer"}))
	}))
	stale := must(w.store.Book(t.Context())).Outbox
	w.expectLimits("14:30", "100 100 100")
	w.SetClock(at("14:29"))
	w.use("acme", "burst", "15", at("14:29"), at("14:40"))
	stop = w.Start(market.Run)
	w.expectLimits("14:30", "100 95 105")
	stop()
	must(0, w.store.Advance(t.Context()))
	must(0, w.store.Advance(t.Context()))

	// One that was paused wakes, and carries out what it had read.
	events := replay(w, bookstore.Events(""), func(e book.Event) string { return e.ID })
	before := events()
	must(0, w.store.Change(t.Context(), func(current *book.Book, _ book.World) { current.Outbox = stale }))
	must(0, w.store.Flush(t.Context()))
	w.expectLimits("14:30", "100 95 105")
	w.expect(before, events)
}

func TestAFullBookRefusesOnlyNewBusiness(t *testing.T) {
	w := newWorld(t)
	pledge := func(current *book.Book, now book.World) (book.Pledge, error) {
		interval := book.Interval{Start: book.Time(at("14:00").UnixMilli()), End: book.Time(at("15:00").UnixMilli())}
		return current.Pledge(now, book.Pledge{
			Lender: book.Lender{Account: "acme", Resource: "vcpu"},
			Piece:  book.Piece{Interval: interval, Quantity: book.One},
		})
	}
	first := must(bookstore.Trade(t.Context(), w.store, pledge))
	must(0, w.store.Change(t.Context(), func(current *book.Book, _ book.World) {
		for i := range 12_000 {
			current.Cooldowns = append(current.Cooldowns, book.Cooldown{
				Account: w.Bus.EventID(fmt.Sprint(i)), Until: first.End,
			})
		}
	}))
	_, err := bookstore.Trade(t.Context(), w.store, pledge)
	if !errors.Is(err, errs.ErrConflict) ||
		!strings.Contains(err.Error(), "full") {
		t.Errorf("a pledge to a full book: %v", err)
	}
	must(bookstore.Trade(t.Context(), w.store, func(current *book.Book, now book.World) (book.Pledge, error) {
		return current.Withdraw(first.ID, now.Now)
	}))
}
