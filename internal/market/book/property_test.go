package book

import (
	"encoding/json"
	"fmt"
	"math/big"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/bus/bustest"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

func TestEventsAndOrdersMatchTheirMessages(t *testing.T) {
	bustest.Matches[Event](t, &headroomv1.MarketEvent{})
	bustest.Matches[Order](t, &headroomv1.MarketOrder{})
	bustest.Matches[Outcome](t, &headroomv1.MarketOutcome{})
}

const (
	tradingMinutes = 24
	poolUnits      = 3
)

// trading is a market under random orders and spikes.
type trading struct {
	floor
	pledges map[string]Pledge
}

func drawInterval(t *rapid.T) Interval {
	start := rapid.IntRange(0, tradingMinutes/2).Draw(t, "start")
	return minutes(start, rapid.IntRange(start+1, tradingMinutes).Draw(t, "end"))
}

func drawMoney(t *rapid.T, places int) string {
	return exact.NewInt(rapid.Int64Range(0, 9999).Draw(t, "money")).Decimal(places)
}

// try stores a change only if it succeeds, and through JSON, as the book store does.
func (m *trading) try(change func(*Book) error) {
	var book Book
	must(0, json.Unmarshal(must(json.Marshal(m.Book)), &book))
	book.Outbox = nil
	if change(&book) == nil {
		m.Book = book
	}
}

func (m *trading) addPledge(t *rapid.T, resource string, interval Interval) {
	p := Pledge{
		Lender: Lender{Account: rapid.SampledFrom([]string{"a", "b", "c", "d"}).Draw(t, "lender"), Resource: resource},
		Piece: Piece{
			interval,
			Quantity(rapid.Int64Range(1, 40_000).Draw(t, "thousandths")) * 1000,
		},
		Floor: drawMoney(t, 3),
		Rate:  drawMoney(t, 3),
		PeriodMs: rapid.Int64Range(0, 5).
			Draw(t, "period") *
			timeline.Minute,
		Reserve: rapid.IntRange(0, 4).Draw(t, "reserve") == 4,
	}
	m.try(func(b *Book) (err error) {
		p, err = b.Pledge(m.World, p)
		if err == nil {
			m.pledges[p.ID] = p
		}
		return err
	})
}

func (m *trading) order(t *rapid.T) {
	interval := drawInterval(t)
	order := Order{
		Account: rapid.SampledFrom([]string{"x", "y", "a"}).Draw(t, "buyer"),
		Start:   interval.Start,
		End:     interval.End,
	}
	for _, resource := range []string{"vcpu", "memory"}[:rapid.IntRange(1, 2).Draw(t, "items")] {
		order.Items = append(order.Items, Item{
			resource, Quantity(rapid.Int64Range(1, 30_000).Draw(t, "thousandths")) * 1000,
		})
	}
	m.try(func(b *Book) error {
		_, err := b.Request(m.World, order)
		return err
	})
	if len(m.Offers) == 0 {
		return
	}
	offer := m.Offers[len(m.Offers)-1-rapid.IntRange(0, len(m.Offers)-1).Draw(t, "offer")]
	order, answer := Order{Account: order.Account}, (*Book).Accept
	if rapid.Bool().Draw(t, "part") {
		order.Items = []Item{{offer.Items[0].Resource, offer.Items[0].Quantity / 3}}
	}
	if rapid.Bool().Draw(t, "counter") {
		order.Price = drawMoney(t, 2)
		answer = (*Book).Counter
	}
	m.try(func(b *Book) error {
		_, err := answer(b, m.World, offer.ID, order)
		return err
	})
}

func (m *trading) check(t *rapid.T) {
	lent := map[string]Profile{}
	for _, lease := range m.Leases {
		m.checkMoney(t, lease)
		for _, item := range lease.Items {
			held := total(lease.Shares, func(s Share) bool { return s.Resource == item.Resource })
			if describe(held) != describe(item.Delivered) || len(held.Minus(Flat(lease.Interval, item.Quantity))) > 0 {
				t.Fatalf("%s holds %s, and delivers %s of %s",
					lease.ID, describe(held), describe(item.Delivered), item.Quantity)
			}
		}
		for _, s := range lease.Shares {
			if s.Source != Bridge {
				lent[s.Pledge] = lent[s.Pledge].Plus(Profile{s.Piece})
			}
			floor := exact.ReadShown(m.pledges[s.Pledge].Floor)
			if s.lent() && (s.Account == lease.Buyer || exact.ReadShown(s.Rate).Cmp(floor) < 0) {
				t.Fatalf("%+v is the buyer's own, or below its floor", s)
			}
		}
		if view, _ := lease.Report().For("x"); strings.Contains(string(must(json.Marshal(view))), `"shares"`) {
			t.Fatalf("a buyer sees %+v", view)
		}
	}
	for id, out := range lent {
		offered := Profile{m.pledges[id].Piece}
		if id == "" {
			offered = Flat(out.Hull(), poolUnits*One)
		}
		if len(out.Minus(offered)) > 0 {
			t.Fatalf("%q lends %s of %s", id, describe(out), describe(offered))
		}
	}
}

func (m *trading) checkMoney(t *rapid.T, lease Lease) {
	sum := new(big.Rat)
	charged := new(big.Rat)
	for _, e := range lease.settle() {
		amount := e.Amount.Rat()
		credit := e.Kind != LeaseEntry && e.Kind != CommissionEntry
		sum.Add(sum, amount)
		if e.Kind == LeaseEntry {
			charged.Add(charged, amount)
		}
		if e.Amount.Places() != 2 || credit && amount.Sign() > 0 ||
			e.Kind == LeaseEntry && amount.Sign() < 0 {
			t.Fatalf("entry %+v", e)
		}
	}
	if sum.Sign() != 0 || charged.Cmp(lease.Price.Rat()) != 0 {
		t.Fatalf("a price of %s is settled as %+v", lease.Price, lease.settle())
	}
}

func TestNothingIsSoldTwiceAndMoneyIsConserved(t *testing.T) {
	w := world(
		fmt.Sprintf(
			"commission: 12.5, horizon: 30m, premiums: [{percent: 7, min_quantity: 10}], "+
				"failover: {vcpu: {quantity: %d}}",
			poolUnits,
		),
	)
	w.Now = at("13:59")
	seen := map[EventType]int{}
	rapid.Check(t, func(t *rapid.T) {
		m := &trading{floor{World: w}, map[string]Pledge{}}
		for _, resource := range []string{"vcpu", "vcpu", "vcpu", "memory"} {
			m.addPledge(t, resource, minutes(0, tradingMinutes))
		}
		t.Repeat(map[string]func(*rapid.T){
			"pledge": func(t *rapid.T) { m.addPledge(t, "vcpu", drawInterval(t)) },
			"order":  m.order,
			"wait": func(t *rapid.T) {
				m.Now = m.Now.Add(rapid.Int64Range(1, 200).Draw(t, "seconds") * timeline.Second)
				m.Advance(m.Now)
				m.Restock(m.World)
			},
			"spike": func(t *rapid.T) {
				account := rapid.SampledFrom([]string{"a", "b", "c", "d"}).Draw(t, "lender")
				used := Flat(drawInterval(t), 100*One)
				m.recall(account, Use{Total: used})
				if still := total(m.lent()[Holder{account, "vcpu"}], Share.lent).Min(used).
					Within(Interval{End: m.nextStep()}); len(still) > 0 {
					t.Fatalf("%s still lends %s", account, describe(still))
				}
			},
			"": func(t *rapid.T) {
				m.check(t)
				for _, change := range m.Outbox {
					seen[change.Type]++
				}
			},
		})
	})
	if seen[LeaseAgreed] == 0 || seen[LeaseFailedOver] == 0 {
		t.Errorf("the runs proved too little: %v", seen)
	}
}
