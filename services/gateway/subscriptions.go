package gateway

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"strings"

	"github.com/headroom-metering/headroom/internal/billing/subscription"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// ChangePlanRequest puts an account on another plan.
type ChangePlanRequest struct {
	Plan string `json:"plan" minLength:"1" maxLength:"1024"`
	At   string `json:"at,omitempty" maxLength:"64" doc:"now (the default), cycle-end, or a date or time on the account's clock"`
}

// CancelRequest ends a subscription.
type CancelRequest struct {
	At string `json:"at,omitempty" maxLength:"64" doc:"cycle-end (the default), now, or a date or time on the account's clock"`
}

// ResumeRequest undoes a cancellation, or ends a pause.
type ResumeRequest struct {
	At string `json:"at,omitempty" maxLength:"64" doc:"now (the default), cycle-end, or a date or time on the account's clock"`
}

// CreditRequest tops up prepaid credit.
type CreditRequest struct {
	Amount   string `json:"amount" minLength:"1" maxLength:"64"`
	Name     string `json:"name,omitempty" maxLength:"1024" doc:"What invoices call it, unique in the account. The default is made up."`
	Currency string `json:"currency,omitempty" maxLength:"64" doc:"The default is that of the plan at from"`
	From     string `json:"from,omitempty" maxLength:"64" doc:"now, cycle-end, or a date or time. The default is the start of the running cycle."`
	Expires  string `json:"expires,omitempty" maxLength:"64" doc:"As from. The default is never."`
}

func (g *gateway) subscriptionRoutes() {
	route := func(id, path, summary string) httpapi.Route {
		return httpapi.Route{
			ID:      id,
			Pattern: "POST /v1/accounts/{account}/" + path,
			Summary: summary,
			Effect:  httpapi.Resumable,
			Logged:  true,
		}
	}
	httpapi.HandleTagged(g.router, route("change-plan", "change-plan", "Put an account on another plan"), g.changePlan)
	httpapi.HandleTagged(g.router, route("cancel-subscription", "cancel", "End an account's subscription"), g.cancel)
	httpapi.HandleTagged(g.router,
		route("resume-subscription", "resume", "Undo a cancellation, return after one, or end a pause"), g.resume)
	httpapi.HandleTagged(g.router, route("add-credit", "credits", "Top up an account's prepaid credit"), g.addCredit)
}

func (g *gateway) changePlan(ctx context.Context, in *struct {
	AccountChange
	Body ChangePlanRequest
}) (entryAnswer, error) {
	return g.editSubscription(ctx, in.AccountChange, func(s *subscription.Subscription) (json.RawMessage, error) {
		return s.ChangePlan(in.Body.Plan, cmp.Or(in.Body.At, subscription.Now))
	})
}

func (g *gateway) cancel(ctx context.Context, in *struct {
	AccountChange
	Body *CancelRequest
}) (entryAnswer, error) {
	asked := cmp.Or(in.Body, &CancelRequest{})
	return g.editSubscription(ctx, in.AccountChange, func(s *subscription.Subscription) (json.RawMessage, error) {
		return s.Cancel(cmp.Or(asked.At, subscription.CycleEnd))
	})
}

func (g *gateway) resume(ctx context.Context, in *struct {
	AccountChange
	Body *ResumeRequest
}) (entryAnswer, error) {
	asked := cmp.Or(in.Body, &ResumeRequest{})
	return g.editSubscription(ctx, in.AccountChange, func(s *subscription.Subscription) (json.RawMessage, error) {
		return s.Resume(cmp.Or(asked.At, subscription.Now))
	})
}

func (g *gateway) addCredit(ctx context.Context, in *struct {
	AccountChange
	Body CreditRequest
}) (entryAnswer, error) {
	// A request that is run again after a crash makes up the same name, and so finds its own credit.
	madeUp := "top-up-" + strings.ToLower(cmp.Or(httpapi.RequestID(ctx), rand.Text())[:10])
	credit := subscription.Credit{
		Name:     cmp.Or(in.Body.Name, madeUp),
		Amount:   in.Body.Amount,
		Currency: in.Body.Currency,
		From:     in.Body.From,
		Expires:  in.Body.Expires,
		Unique:   in.Body.Name == "",
	}
	return g.editSubscription(ctx, in.AccountChange, func(s *subscription.Subscription) (json.RawMessage, error) {
		return s.AddCredit(credit)
	})
}

func (g *gateway) editSubscription(
	ctx context.Context,
	change AccountChange,
	edit func(*subscription.Subscription) (json.RawMessage, error),
) (entryAnswer, error) {
	return g.writeAccount(ctx, change, func(held terms.HeldAccount) (json.RawMessage, error) {
		if held.Entry == nil {
			return nil, errNoEntry(held.Name)
		}
		s, err := subscription.Open(held.Terms.Catalog, held.Name, held.Entry, g.Now().UnixMilli())
		if err != nil {
			return nil, err
		}
		return edit(s)
	})
}
