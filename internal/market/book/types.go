package book

import (
	"fmt"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// Item is a level of one resource, to be held at every moment of an interval.
type Item struct {
	Resource string   `json:"resource" maxLength:"1024"`
	Quantity Quantity `json:"quantity"`
}

// Offer is a bundle with a price. It reserves nothing: capacity is checked again when it is accepted.
type Offer struct {
	ID string `json:"id"`
	// Buyer is set on an offer that only one account may take.
	Buyer string `json:"buyer,omitempty"`
	// Answers is set on a counter-offer, to the id of the offer that the buyer bid on.
	Answers string `json:"answers,omitempty"`
	Interval
	Items []Item `json:"items"`
	// Price is for all of it.
	Price    exact.Money `json:"price"`
	Currency string      `json:"currency"`
	Expires  Time        `json:"expires"`
	// Shares says who would lend if the offer were accepted now. Only an admin sees Shares and RejectedBy.
	Shares     []Share  `json:"shares,omitempty"`
	RejectedBy []string `json:"rejected_by,omitempty"`
}

// Source is where a share's capacity comes from.
type Source string

// The sources. Bridge means that the broker covers the lease, unpaid, between the step in
// which a contributor needed its capacity back and the hand-over to a replacement.
const (
	Estimated Source = "estimate"
	Pledged   Source = "pledge"
	Pool      Source = "pool"
	Bridge    Source = "bridge"
)

// Share is one lender's part of a bundle for an interval.
type Share struct {
	Lender
	Piece
	Source Source `json:"source" enum:"estimate,pledge,pool,bridge"`
	Pledge string `json:"pledge,omitempty"`
	// Rate is what the lender is paid per unit-hour.
	Rate string `json:"rate"`
	// With PeriodMs, each period counted from Origin is paid whole.
	PeriodMs int64 `json:"period_ms,omitempty"`
	Origin   Time  `json:"origin,omitzero"`
	// Recalled marks what is left of a share that its lender needed back.
	Recalled bool `json:"recalled,omitempty"`
}

// lent reports whether the share lowers its account's limit.
func (s Share) lent() bool { return s.Source == Estimated || s.Source == Pledged }

// over returns a share with s's terms for each piece of a profile.
func (s Share) over(p Profile) (shares []Share) {
	for _, s.Piece = range p {
		shares = append(shares, s)
	}
	return shares
}

// State is a lease's stage.
type State string

// The states, in order.
const (
	Scheduled State = "scheduled"
	Active    State = "active"
	Returned  State = "returned"
	Settled   State = "settled"
)

// Holding is one resource of a lease.
type Holding struct {
	Item
	// Amount is its part of the lease's price.
	Amount exact.Money `json:"amount"`
	// Delivered is what the buyer holds over time. It is below Quantity where the lease has shrunk.
	Delivered Profile `json:"delivered,omitempty"`
	// Granted is the level that was last sent to the buyer's agents.
	Granted Quantity `json:"granted"`
}

// Lease is a bundle that has been sold.
type Lease struct {
	ID    string `json:"id"`
	State State  `json:"state" enum:"scheduled,active,returned,settled"`
	Offer string `json:"offer,omitempty"`
	Buyer string `json:"buyer,omitempty"`
	// Key is the idempotency key of the buyer's order.
	Key string `json:"key,omitempty"`
	Interval
	Items    []Holding   `json:"items,omitempty"`
	Price    exact.Money `json:"price,omitzero"`
	Currency string      `json:"currency"`
	// Commission is a percentage. Broker is the account that gets it, if one is named.
	Commission string `json:"commission,omitempty"`
	Broker     string `json:"broker,omitempty"`
	// Grants counts the levels that have been sent to the buyer's agents.
	Grants int     `json:"grants,omitempty"`
	Shares []Share `json:"shares,omitempty"`
	// Entries are the settlement, or until then what it would be if nothing more changed.
	Entries []Entry `json:"entries,omitempty"`
}

// For returns the part of the lease that an account may see, and whether the account is a party to it.
// The buyer sees nothing about the contributors, and they see nothing about the buyer or each other.
func (l Lease) For(account string) (view Lease, party bool) {
	view = Lease{ID: l.ID, State: l.State, Interval: l.Interval, Currency: l.Currency}
	if account == l.Buyer {
		view.Offer = l.Offer
		view.Buyer = l.Buyer
		view.Key = l.Key
		view.Items = l.Items
		view.Price = l.Price
	}
	for _, share := range l.Shares {
		if share.Account == account {
			view.Shares = append(view.Shares, share)
		}
	}
	for _, entry := range l.Entries {
		if entry.Account == account {
			view.Entries = append(view.Entries, entry)
		}
	}
	return view, account == l.Buyer || len(view.Shares)+len(view.Entries) > 0
}

// Report returns a copy of the lease with its entries.
func (l Lease) Report() Lease {
	l.Items = slices.Clone(l.Items)
	l.Shares = slices.Clone(l.Shares)
	l.Entries = l.settle()
	return l
}

// Pledge is capacity that an account offers outright, with no estimate.
type Pledge struct {
	ID string `json:"id" required:"false" doc:"Given by the market"`
	Lender
	Piece
	Floor    string `json:"floor,omitempty" doc:"The lowest price per unit-hour. Default 0."`
	Rate     string `json:"rate,omitempty" doc:"The asking price per unit-hour. Default the account's own, and at least the floor."`
	PeriodMs int64  `json:"period_ms,omitempty" doc:"The unit of time in which it is paid, counted from its start. Default its whole length."`
	Reserve  bool   `json:"reserve,omitempty" doc:"Keeps it for failover"`
}

// Order is a buyer's acceptance, counter or request.
type Order struct {
	Account string `json:"account,omitempty" maxLength:"1024" doc:"The buyer. Default the token's."`
	Key     string `json:"key,omitempty" maxLength:"128" doc:"An order with the key of a lease that is not yet settled returns that lease"`
	Items   []Item `json:"items,omitempty" maxItems:"16" doc:"Default all of the offer"`
	Start   Time   `json:"start,omitzero" doc:"Default the offer's, or else the next step"`
	End     Time   `json:"end,omitzero" doc:"Default the offer's, or else one interval after the start"`
	Price   string `json:"price,omitempty" doc:"A counter's bid for all that it names"`
}

// Result is what came of an Order.
type Result string

// The results.
const (
	Leased    Result = "leased"
	Offered   Result = "offered"
	Countered Result = "countered"
	Short     Result = "short"
)

// Outcome answers an Order with a lease, an offer, or what is missing.
type Outcome struct {
	Result     Result      `json:"result" enum:"leased,offered,countered,short"`
	Lease      *Lease      `json:"lease,omitempty"`
	Offer      *Offer      `json:"offer,omitempty"`
	Shortfalls []Shortfall `json:"shortfalls,omitempty"`
}

// Shortfall is when, and by how much, a request can't be met.
type Shortfall struct {
	Resource string `json:"resource"`
	Piece
}

func (s Shortfall) String() string {
	return fmt.Sprintf("%s %s short from %s to %s", s.Quantity, s.Resource, s.Start, s.End)
}

// EventType is an event's CloudEvents type.
type EventType string

// The types of event.
const (
	OfferMade       EventType = "headroom.market.offer.made"
	OfferReduced    EventType = "headroom.market.offer.reduced"
	OfferTaken      EventType = "headroom.market.offer.taken"
	OfferRejected   EventType = "headroom.market.offer.rejected"
	OfferWithdrawn  EventType = "headroom.market.offer.withdrawn"
	OfferExpired    EventType = "headroom.market.offer.expired"
	PledgeMade      EventType = "headroom.market.pledge.made"
	PledgeWithdrawn EventType = "headroom.market.pledge.withdrawn"
	LeaseAgreed     EventType = "headroom.market.lease.agreed"
	LeaseStarted    EventType = "headroom.market.lease.started"
	LeaseFailedOver EventType = "headroom.market.lease.failed_over"
	LeaseShrunk     EventType = "headroom.market.lease.shrunk"
	LeaseResized    EventType = "headroom.market.lease.resized"
	LeaseReturned   EventType = "headroom.market.lease.returned"
	LeaseSettled    EventType = "headroom.market.lease.settled"
)

// Event is one transition of an offer, pledge or lease, with its state afterwards.
type Event struct {
	ID string `json:"id"`
	// Number orders all of the market's events. Every party's copy of an event has the same number.
	Number int64     `json:"number"`
	Type   EventType `json:"type"`
	Time   Time      `json:"time"`
	// One of these is set.
	Offer  *Offer  `json:"offer,omitempty"`
	Pledge *Pledge `json:"pledge,omitempty"`
	Lease  *Lease  `json:"lease,omitempty"`
}

// Cause classes a RefusalError.
type Cause int

// The causes.
const (
	// Invalid is a malformed request, which a retry can't fix.
	Invalid Cause = iota
	// Unknown names an account, offer or pledge that doesn't exist.
	Unknown
	// Unavailable is what the market's present state does not allow.
	Unavailable
)

// RefusalError is an order or a pledge that the market does not take.
type RefusalError struct {
	Cause  Cause
	Reason string
}

func (e *RefusalError) Error() string { return e.Reason }

func refuse(cause Cause, reason string) error { return &RefusalError{cause, reason} }
