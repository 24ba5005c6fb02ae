// Command buyer leases capacity on a Headroom market, within a budget, and follows the lease to its settlement.
//
//	export HEADROOM_URL=http://127.0.0.1:8080
//	export HEADROOM_TOKEN=$(headroom tokens create shop --role buyer --account globex)
//	go run ./examples/buyer -resource vcpu -quantity 4 -bid 0.10 -budget 2
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/big"
	"os"
	"os/signal"
	"time"

	"github.com/headroom-metering/headroom/pkg/headroomv1"
	"github.com/headroom-metering/headroom/pkg/market"
)

type buyer struct {
	market.Client
	item        *headroomv1.MarketItem
	bid, budget string
}

func main() {
	b := buyer{
		Client: market.Client{
			URL:   cmp.Or(os.Getenv("HEADROOM_URL"), "http://127.0.0.1:8080"),
			Token: os.Getenv("HEADROOM_TOKEN"),
		},
		item: &headroomv1.MarketItem{},
	}
	flag.StringVar(&b.item.Resource, "resource", "vcpu", "what to lease")
	flag.StringVar(&b.item.Quantity, "quantity", "1", "how much of it")
	flag.StringVar(&b.bid, "bid", "0", "the first price to try")
	flag.StringVar(&b.budget, "budget", "1", "the most to pay")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := b.run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func (b buyer) run(ctx context.Context) error {
	if !atMost(b.bid, b.budget) {
		return fmt.Errorf("the bid %s and the budget %s must be decimals, the bid no higher", b.bid, b.budget)
	}
	for {
		offers, err := b.Offers(ctx)
		if err != nil {
			return err
		}
		for _, offer := range offers {
			lease, err := b.negotiate(ctx, offer)
			if lease != nil {
				return b.follow(ctx, lease.GetId())
			}
			if err != nil && !market.Gone(err) {
				return err
			}
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// negotiate bids on a public offer that is large enough, and takes the answer if the budget allows.
func (b buyer) negotiate(ctx context.Context, offer *headroomv1.MarketOffer) (*headroomv1.MarketLease, error) {
	item := offer.GetItems()[0]
	if offer.GetBuyer() != "" || item.GetResource() != b.item.GetResource() ||
		!atMost(b.item.GetQuantity(), item.GetQuantity()) {
		return nil, nil
	}
	outcome, err := b.Counter(ctx, offer.GetId(),
		&headroomv1.MarketOrder{Items: []*headroomv1.MarketItem{b.item}, Price: b.bid})
	if err != nil || outcome.GetLease() != nil {
		return outcome.GetLease(), err
	}
	answer := outcome.GetOffer()
	fmt.Printf("bid %s on %s, and was asked %s %s\n", b.bid, offer.GetId(), answer.GetPrice(), answer.GetCurrency())
	if atMost(answer.GetPrice(), b.budget) {
		return b.Accept(ctx, answer.GetId(), nil)
	}
	return nil, cmp.Or(b.Reject(ctx, answer.GetId()), b.Reject(ctx, offer.GetId()))
}

func (b buyer) follow(ctx context.Context, id string) error {
	for cursor := ""; ; {
		events, next, err := b.Events(ctx, cursor)
		if err != nil {
			return err
		}
		for _, event := range events {
			lease := event.GetLease()
			if lease.GetId() != id {
				continue
			}
			fmt.Println(id, event.GetType())
			if lease.GetState() == "settled" {
				for _, entry := range lease.GetEntries() {
					fmt.Println(entry.GetKind(), entry.GetAmount(), lease.GetCurrency())
				}
				return nil
			}
		}
		cursor = next
	}
}

// atMost compares two decimals exactly.
func atMost(a, b string) bool {
	x, xRead := new(big.Rat).SetString(a)
	y, yRead := new(big.Rat).SetString(b)
	return xRead && yRead && x.Cmp(y) <= 0
}
