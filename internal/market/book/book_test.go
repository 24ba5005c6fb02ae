package book

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

type floor struct {
	Book
	World
}

var hour = between("14:00", "15:00")

func (f *floor) pledge(account, resource string, units Quantity, floor, rate string) Pledge {
	return must(
		f.Pledge(
			f.World,
			Pledge{
				Lender: Lender{Account: account, Resource: resource},
				Piece:  Piece{hour, units * One},
				Floor:  floor,
				Rate:   rate,
			},
		),
	)
}

func (f *floor) request(buyer string, items ...Item) Outcome {
	return must(f.Request(f.World, Order{Account: buyer, Items: items, Start: hour.Start, End: hour.End}))
}

func (f *floor) buy(buyer string, items ...Item) {
	must(f.Accept(f.World, f.request(buyer, items...).Offer.ID, Order{Account: buyer}))
}

func (f *floor) recall(account string, use Use) {
	f.Recall(f.World, margin.NewTerms(f.Catalog, account), "vcpu", use, f.Watched(f.World)[Holder{account, "vcpu"}])
}

func vcpu(units Quantity) Item { return Item{"vcpu", units * One} }

func (f *floor) entries() (lines []string) {
	for _, e := range f.Leases[0].settle() {
		lines = append(
			lines,
			strings.Join(
				strings.Fields(fmt.Sprint(e.Kind, " ", e.Account, " ", e.Resource, " ", e.Quantity, " ", e.Amount)),
				" "),
		)
	}
	return lines
}

func refused[T any](_ T, err error) string {
	if refusal, is := errors.AsType[*RefusalError](err); is {
		return refusal.Reason
	}
	return fmt.Sprint("not refused: ", err)
}

func TestPremiumsAndCommission(t *testing.T) {
	f := &floor{
		World: world(
			"broker: broker, premiums: [{percent: 10, resources: [vcpu, memory]}, {percent: 5, min_quantity: 20}," +
				" {percent: 50, min_length: 2h}]",
		),
	}
	f.pledge("a", "vcpu", 20, "", "") // at its plan's price
	f.pledge("b", "memory", 10, "0.45", "")
	expect(t, []string{f.request("x", vcpu(10)).Offer.Price.String(), f.request("x", vcpu(20)).Offer.Price.String()},
		"10.00", "21.00")
	f.buy("x", vcpu(10), Item{"memory", 10 * One})
	expect(t, f.entries(), "lease x vcpu 10 11.00", "lease x memory 10 5.50", "contribution a vcpu 10 -9.90",
		"contribution b memory 10 -4.95", "commission broker 1 -1.65")
}

func TestCountersAreAnsweredByTheFloors(t *testing.T) {
	f := &floor{World: world("")}
	f.pledge("a", "vcpu", 10, "0.45", "0.9")
	f.pledge("b", "vcpu", 10, "0.9", "0.9")
	f.Restock(f.World)
	public := f.Offers[0]
	answer := must(f.Counter(f.World, public.ID, Order{Account: "x", Price: "14.99"}))
	expect(t, []string{public.Price.String(), string(answer.Result), answer.Offer.Price.String()}, "20.00", "countered",
		"15.00")
	if reason := refused(f.Accept(f.World, answer.Offer.ID, Order{Account: "y"})); !strings.HasPrefix(reason,
		"no offer") {
		t.Error("another buyer took it:", reason)
	}
	must(f.Counter(f.World, public.ID, Order{Account: "y", Price: "17.50"}))
	expect(t, f.entries(), "lease y vcpu 20 17.50", "contribution a vcpu 10 -6.75", "contribution b vcpu 10 -9.00",
		"commission 1 -1.75")
	if reason := refused(f.Accept(f.World, answer.Offer.ID, Order{Account: "x"})); !strings.Contains(reason,
		"20 vcpu short") {
		t.Error("it was sold twice:", reason)
	}
	f.Restock(f.World)
	if len(f.Offers) > 0 {
		t.Errorf("still on offer: %+v", f.Offers)
	}
}

func TestPartsRepeatsRejectionAndExpiry(t *testing.T) {
	f := &floor{World: world("")}
	f.pledge("a", "vcpu", 10, "0.72", "0.9")
	f.Restock(f.World)
	id := f.Offers[0].ID
	// Ten minutes cost the whole hour's floor.
	order := Order{Account: "x", Key: "k", Items: []Item{vcpu(4)}, End: at("14:10")}
	first := must(f.Accept(f.World, id, order)).Lease
	again := must(f.Accept(f.World, id, order)).Lease
	expect(t,
		[]string{first.Price.String(), again.ID, f.Offers[0].Items[0].Quantity.String(), f.Offers[0].Price.String()},
		"3.20", first.ID, "6", "6.00")
	must(f.Reject(f.World, id, "x"))
	x := must(f.OffersTo(f.World, "x"))
	y := must(f.OffersTo(f.World, "y"))
	eu := must(f.OffersTo(f.World, "eu"))
	if len(x) != 0 || len(y) != 1 || len(eu) != 0 || y[0].RejectedBy != nil {
		t.Errorf("x sees %v, y %v and eu %v", x, y, eu)
	}
	f.Now = at("13:15")
	if reason := refused(f.Accept(f.World, id, Order{Account: "y"})); !strings.HasPrefix(reason, "no offer") {
		t.Error("an expired offer:", reason)
	}
	f.Advance(f.Now)
	if len(f.Offers) > 0 || f.Outbox[len(f.Outbox)-1].Type != OfferExpired {
		t.Errorf("not expired: %+v", f.Offers)
	}
}

func TestRefusals(t *testing.T) {
	f := &floor{World: world("")}
	f.pledge("a", "vcpu", 90, "", "")
	f.Restock(f.World)
	id := f.Offers[0].ID
	w := f.World
	pledge := func(user string, units Quantity) Pledge {
		return Pledge{Lender: Lender{"a", user, "vcpu"}, Piece: Piece{hour, units * One}}
	}
	for want, got := range map[string]string{
		"is in USD":            refused(f.Accept(w, id, Order{Account: "eu"})),
		"90 vcpu short":        refused(f.Accept(w, id, Order{Account: "a"})),
		"no account":           refused(f.Accept(w, id, Order{Account: "nobody"})),
		"has 90 vcpu left":     refused(f.Accept(w, id, Order{Account: "x", Items: []Item{vcpu(91)}})),
		"runs only from":       refused(f.Accept(w, id, Order{Account: "x", End: at("15:01")})),
		"must fall on steps":   refused(f.Accept(w, id, Order{Account: "x", End: at("14:30") + 1})),
		"named twice":          refused(f.Accept(w, id, Order{Account: "x", Items: []Item{vcpu(50), vcpu(40)}})),
		"decimal places":       refused(f.Counter(w, id, Order{Account: "x", Price: "1.001"})),
		"is not a decimal":     refused(f.Counter(w, id, Order{Account: "x", Price: "-1"})),
		"trades levels":        refused(f.Request(w, Order{Account: "x", Items: []Item{{"calls", One}}})),
		"must be above 0":      refused(f.Request(w, Order{Account: "x", Items: []Item{vcpu(0)}})),
		`"a" is 1 vcpu short`:  refused(f.Pledge(w, pledge("", 11))),
		`"north" is 5 vcpu`:    refused(f.Pledge(w, pledge("north", 5))),
		`there is no pledge "`: refused(f.Withdraw("p99", w.Now)),
	} {
		if !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if outcome := f.request("eu", vcpu(1)); outcome.Result != Short {
		t.Errorf("currencies were matched: %+v", outcome)
	}
}

func TestAPledgeAndAnEstimateAreTheSameHeadroom(t *testing.T) {
	f := &floor{World: world("", "a: {plan: p, start: 2026-01-01, market: [{resource: vcpu}]}")}
	f.Estimates = []Estimate{{Lender: Lender{Account: "a", Resource: "vcpu"}, Made: f.Now, Spare: Flat(hour, 10*One)}}
	pledge := f.pledge("a", "vcpu", 6, "", "0.1")
	f.buy("x", vcpu(6))
	before := f.request("y", vcpu(10)).Shortfalls
	must(f.Withdraw(pledge.ID, f.Now))
	after := f.request("y", vcpu(10)).Shortfalls
	f.Now = f.Now.Add(EstimateLifeMs + 1)
	stale := f.request("y", vcpu(10)).Shortfalls
	expect(t, []string{before[0].Quantity.String(), after[0].Quantity.String(), stale[0].Quantity.String()}, "6", "6",
		"10")
}

func TestFailoverGoesToReservesThenThePoolThenShrinks(t *testing.T) {
	f := &floor{World: world("broker: broker, failover: {vcpu: {quantity: 3, account: f}}")}
	f.pledge("a", "vcpu", 12, "", "")
	f.buy("x", vcpu(12))
	must(
		f.Pledge(
			f.World,
			Pledge{
				Lender:   Lender{Account: "b", Resource: "vcpu"},
				Piece:    Piece{hour, 5 * One},
				Rate:     "0.6",
				PeriodMs: timeline.Minute,
				Reserve:  true,
			},
		),
	)
	f.pledge("c", "vcpu", 50, "1.01", "")

	f.Now = at("14:29").Add(10 * timeline.Second)
	f.Advance(f.Now)
	f.recall("a", Use{Total: Flat(hour, 88*One)})
	if len(f.Leases[0].Shares) != 1 {
		t.Fatal("recalled while it had room")
	}
	spike := Use{Total: Flat(between("14:28", "15:00"), 88*One+1)}
	f.recall("a", spike)
	serial := f.Serial
	f.recall("a", spike)
	if f.Serial != serial || f.Outbox[len(f.Outbox)-1].Type != LeaseShrunk {
		t.Errorf("the last of %d events is %s", f.Serial, f.Outbox[len(f.Outbox)-1].Type)
	}
	lines := []string{describe(f.Leases[0].Items[0].Delivered)}
	for _, s := range f.Leases[0].Shares {
		lines = append(lines, fmt.Sprint(s.Source, " ", s.Account, " ", describe(Profile{s.Piece})))
	}
	expect(t, lines, "12@14:00-14:30 8@14:30-15:00", "pledge a 12@14:00-14:28", "bridge  12@14:28-14:30",
		"pledge b 5@14:30-15:00", "pool f 3@14:30-15:00")
	expect(t, f.entries(), "lease x vcpu 12 12.00", "refund x vcpu 2 -2.00", "contribution a vcpu 5.6 -5.04",
		"contribution b vcpu 2.5 -1.50", "failover f vcpu 1.5 -1.35", "commission broker 1 -2.11")
	f.Advance(at("14:30"))
	if f.Leases[0].Items[0].Granted != 8*One || f.Leases[0].Grants != 2 {
		t.Errorf("granted %+v", f.Leases[0].Items)
	}
	if lots := lotsOf(f.Stocks(f.World), "vcpu", "USD", "c"); len(lots) > 0 {
		t.Errorf("%s is still for sale", lots[0].Account)
	}
}

func TestLateUsageGivesBackOnlyItsOwnSteps(t *testing.T) {
	f := &floor{World: world("")}
	must(f.Pledge(f.World, Pledge{Lender: Lender{"a", "east", "vcpu"}, Piece: Piece{hour, 10 * One}}))
	f.buy("x", vcpu(10))
	f.Now = at("15:05")
	f.Advance(f.Now)
	// The account has room, and the lending user has not.
	late := Flat(between("14:10", "14:16"), 55*One)
	f.recall("a", Use{Total: late, Users: map[string]Profile{"east": late}})
	expect(t, f.entries(), "lease x vcpu 10 10.00", "contribution a vcpu 9 -8.10", "commission 1 -1.90")
}
