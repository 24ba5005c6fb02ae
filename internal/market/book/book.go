package book

import (
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// Book is the state of the market: its open offers, pledges and leases. It is stored as
// one document, by compare-and-set, which is why nothing can be sold twice. A document for
// each contributor would scale further, but a lease would then need a transaction.
//
// After a method returns an error, the book must not be stored.
type Book struct {
	// Serial is the number of the last event.
	Serial    int64      `json:"serial"`
	Offers    []Offer    `json:"offers,omitempty"`
	Pledges   []Pledge   `json:"pledges,omitempty"`
	Leases    []Lease    `json:"leases,omitempty"`
	Cooldowns []Cooldown `json:"rests,omitempty"`
	// Outbox holds, in order, the changes whose effects may not have been carried out yet.
	Outbox []Change `json:"outbox,omitempty"`
}

// Cooldown keeps an account off the market for a while, after its capacity had to be recalled.
type Cooldown struct {
	Account  string `json:"account"`
	Resource string `json:"resource"`
	Until    Time   `json:"until"`
}

// Change is an event, with the lenders whose shares it changed.
type Change struct {
	Event
	Lenders []string `json:"lenders,omitempty"`
}

// World is the input to the book's rules, apart from the book itself.
type World struct {
	Catalog   *catalog.Catalog
	Now       Time
	Estimates []Estimate
	// Crowded is set when the stored book is close to its size limit. Then no public offers or
	// replacement shares are added.
	Crowded bool
	// urgent makes expired estimates usable.
	urgent bool
}

// nextStep is the earliest moment that can be sold.
func (w World) nextStep() Time { return w.Now.floor(0, w.Catalog.StepMs).Add(w.Catalog.StepMs) }

// nextID returns an id for the offer, pledge or lease that the next event will announce.
func (b *Book) nextID(prefix string) string { return fmt.Sprint(prefix, b.Serial+1) }

func (b *Book) record(now Time, event Event, lenders ...string) {
	b.Serial++
	event.Number = b.Serial
	event.Time = now
	b.Outbox = append(b.Outbox, Change{event, slices.Compact(slices.Sorted(slices.Values(lenders)))})
}

func (b *Book) recordOffer(now Time, kind EventType, offer Offer) {
	offer.Items = slices.Clone(offer.Items)
	offer.RejectedBy = nil
	b.record(now, Event{Type: kind, Offer: &offer})
}

func (b *Book) recordLease(now Time, kind EventType, lease *Lease, lenders ...string) {
	b.record(now, Event{Type: kind, Lease: new(lease.Report())}, lenders...)
}

// Done removes the changes up to the number through from the outbox. A lease leaves the
// book once its settlement is done.
func (b *Book) Done(through int64) {
	for ; len(b.Outbox) > 0 && b.Outbox[0].Number <= through; b.Outbox = b.Outbox[1:] {
		if change := b.Outbox[0]; change.Type == LeaseSettled {
			b.Leases = slices.DeleteFunc(b.Leases, func(l Lease) bool { return l.ID == change.Lease.ID })
		}
	}
}

// maxAdvances bounds how many leases one call of Advance changes, which keeps the outbox small.
const maxAdvances = 16

// Advance applies the passing of time: offers expire, and leases start, change their level and end.
func (b *Book) Advance(now Time) {
	b.Offers = slices.DeleteFunc(b.Offers, func(offer Offer) bool {
		if offer.Expires <= now {
			b.recordOffer(now, OfferExpired, offer)
		}
		return offer.Expires <= now
	})
	b.Pledges = slices.DeleteFunc(b.Pledges, func(p Pledge) bool { return p.End <= now })
	b.Cooldowns = slices.DeleteFunc(b.Cooldowns, func(r Cooldown) bool { return r.Until <= now })
	for i, moved := 0, 0; i < len(b.Leases) && moved < maxAdvances; i++ {
		if kind, due := b.Leases[i].advance(now); due {
			b.recordLease(now, kind, &b.Leases[i])
			moved++
		}
	}
}

func (l *Lease) advance(now Time) (kind EventType, due bool) {
	switch {
	case l.State == Returned || l.State == Settled || now < l.Start:
		return "", false
	case now >= l.End && l.State == Scheduled:
		// The whole lease passed while the service was down. Publish each transition, but grant nothing.
		l.State = Active
		return LeaseStarted, true
	case now >= l.End:
		l.State = Returned
		return LeaseReturned, true
	}
	kind = LeaseResized
	if l.State == Scheduled {
		l.State = Active
		kind = LeaseStarted
		due = true
	}
	for i := range l.Items {
		level := l.Items[i].Delivered.At(now)
		due = due || level != l.Items[i].Granted
		l.Items[i].Granted = level
	}
	if due {
		l.Grants++
	}
	return kind, due
}

// DueToSettle reports whether a returned lease has waited long enough for late usage, and can be settled. It
// waits half of the catalog's grace period, so that its lines still reach the invoices of its own cycle.
func (l Lease) DueToSettle(c *catalog.Catalog, now Time) bool {
	return l.State == Returned && now >= l.End.Add(c.GraceMs/2)
}

// Settle makes a returned lease's entries final.
func (b *Book) Settle(id string, now Time) {
	for i := range b.Leases {
		if lease := &b.Leases[i]; lease.ID == id && lease.State == Returned {
			lease.State = Settled
			b.recordLease(now, LeaseSettled, lease, lease.parties()...)
		}
	}
}

// parties returns the accounts besides the buyer that a lease pays.
func (l Lease) parties() (accounts []string) {
	for _, entry := range l.settle() {
		if entry.Account != "" && entry.Account != l.Buyer {
			accounts = append(accounts, entry.Account)
		}
	}
	return accounts
}

// Shifts returns what the lease does to an account's limits.
func (l Lease) Shifts(account string) (shifts []margin.Shift) {
	for _, item := range l.Items {
		for _, piece := range item.Delivered {
			if account == l.Buyer {
				shifts = append(shifts, margin.Shift{
					Resource: item.Resource, Span: piece.Span(), Delta: piece.Quantity.Exact(),
				})
			}
		}
	}
	for _, share := range l.Shares {
		if share.lent() && share.Account == account {
			shifts = append(
				shifts,
				margin.Shift{
					Resource: share.Resource,
					User:     share.User,
					Span:     share.Span(),
					Delta:    (-share.Quantity).Exact(),
					Lent:     true,
				})
		}
	}
	return shifts
}

// A lease's report must fit in one NATS message. These bound the encoded size of its
// shares: when it is sold, and after failover has added replacements.
const (
	maxSoldBytes     = 450 << 10
	maxFailoverBytes = 700 << 10
)

// encodedSize returns an upper bound on the bytes that shares and their entries take in JSON.
func encodedSize(shares []Share) (bytes int) {
	for _, share := range shares {
		bytes += 400 + len(share.Rate) + 2*(jsonBytes(share.Account)+jsonBytes(share.User)+jsonBytes(share.Resource))
	}
	return bytes
}

func jsonBytes(name string) int {
	bytes := len(name)
	for _, c := range name {
		if c < ' ' || c == '"' || c == '\\' || c == '<' || c == '>' || c == '&' || c == '\u2028' || c == '\u2029' {
			bytes += len(`\u0000`)
		}
	}
	return bytes
}

// maxAheadMs is how far ahead anything may end.
const maxAheadMs = 366 * timeline.Day

// checkInterval requires whole steps, within the account's subscription and at most maxAheadMs ahead.
func (w World) checkInterval(interval Interval, account *catalog.Account) error {
	switch step := Time(w.Catalog.StepMs); {
	case interval.Start%step != 0 || interval.End%step != 0:
		return refuse(Invalid,
			fmt.Sprintf("start and end must fall on steps of %d seconds", w.Catalog.StepMs/timeline.Second))
	case interval.empty():
		return refuse(Invalid, fmt.Sprintf("the end, %s, must come after %s", interval.End, interval.Start))
	case interval.End > w.Now.Add(maxAheadMs):
		return refuse(Invalid, "the end is more than 366 days ahead")
	case !account.SubscribedIn(interval.Span()).Covers(interval.Span()):
		return refuse(Invalid,
			fmt.Sprintf("account %q is not subscribed from %s to %s", account.Name, interval.Start, interval.End))
	}
	return nil
}

func (w World) account(name string) (*catalog.Account, error) {
	account, covered := w.Catalog.Account(name)
	switch {
	case name == "" || name == catalog.Wildcard:
		return nil, refuse(Invalid, "name an account")
	case !covered:
		return nil, refuse(Unknown, fmt.Sprintf("the catalog has no account %q", name))
	}
	return account, nil
}

func (w World) checkItem(item Item) error {
	resource, err := w.Catalog.Resource(item.Resource)
	switch {
	case err != nil:
		return refuse(Invalid, err.Error())
	case resource.Kind != catalog.Level:
		return refuse(Invalid,
			fmt.Sprintf("the market trades levels, and %q is of kind %s", resource.Name, resource.Kind))
	case item.Quantity <= 0:
		return refuse(Invalid, fmt.Sprintf("the quantity of %q must be above 0", resource.Name))
	}
	return nil
}
