package demo

import (
	"context"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/sim/fleet"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
	"github.com/headroom-metering/headroom/pkg/market"
)

// Buy has one customer lease capacity through the API at url, until ctx ends.
func (d *Demo) Buy(ctx context.Context, tokens *auth.Tokens, url string) {
	// The first lease is short, so that there is soon a settlement to look at.
	length := time.Minute
	bus.KeepRunning(ctx, d.backend.Log, "demo buyer", func(ctx context.Context) error {
		token, grant, err := tokens.Issue(ctx, auth.Grant{Name: author, Role: auth.Buyer, Account: buyer})
		if err != nil {
			return err
		}
		defer func() { _, _ = tokens.Revoke(context.WithoutCancel(ctx), grant.ID) }() // nobody else has it
		for client := (market.Client{URL: url, Token: token}); ; {
			end := d.backend.Now().Add(length).Truncate(time.Minute).Add(time.Minute)
			outcome, err := client.Request(ctx, &headroomv1.MarketOrder{
				Items: []*headroomv1.MarketItem{{Resource: fleet.Resource, Quantity: "40"}}, End: timestamppb.New(end),
			})
			// There is no offer until the contributors' headroom has been estimated.
			pause := time.Second
			if err == nil && outcome.GetOffer() != nil {
				_, err = client.Accept(ctx, outcome.GetOffer().GetId(), nil)
				if err == nil {
					pause = end.Sub(d.backend.Now()) + length/2
					length = 10 * time.Minute
				}
			}
			if err != nil && !market.Gone(err) {
				return err
			}
			if err := bus.Sleep(ctx, pause); err != nil {
				return err
			}
		}
	})
}
