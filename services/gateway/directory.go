package gateway

import (
	"context"
	"encoding/base64"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// This file lists accounts, reading only as many as a page needs.

// Account is an account that has an entry, or that has sent usage.
type Account struct {
	Name string `json:"name"`
	// Plan, Currency, Timezone and State are empty for an account that the catalog doesn't cover.
	Plan     string        `json:"plan"`
	Currency string        `json:"currency"`
	Timezone string        `json:"timezone"`
	State    catalog.State `json:"state,omitempty" enum:"scheduled,active,paused,ended"`
	// Revision is absent unless the API holds it.
	Revision int `json:"revision,omitempty"`
}

// AccountSearch narrows the list of accounts.
type AccountSearch struct {
	Search string        `query:"search" maxLength:"1024" doc:"A part of the name, or of the billing name or email, in any case"`
	Plan   string        `query:"plan" maxLength:"1024" doc:"The plan that is in force now"`
	State  catalog.State `query:"state" enum:"scheduled,active,paused,ended"`
}

// admits tests the plan and the state. own is nil for an account that the catalog doesn't cover.
func (s AccountSearch) admits(own *catalog.Account, nowMs int64) bool {
	if own == nil {
		return s.Plan == "" && s.State == ""
	}
	return (s.Plan == "" || own.PlanAt(nowMs).Name == s.Plan) && (s.State == "" || own.StateAt(nowMs) == s.State)
}

// finds tests the text, which must be in lower case.
func (s AccountSearch) finds(name string, own *catalog.Account) bool {
	has := func(text string) bool { return strings.Contains(strings.ToLower(text), s.Search) }
	return has(name) || own != nil && (has(own.Billing.Name) || has(own.Billing.Email))
}

func (g *gateway) listAccounts(ctx context.Context, in *struct {
	AccountSearch
	httpapi.Paging
}) (page httpapi.Page[Account], err error) {
	start, err := parseCursor(in.Cursor)
	if err != nil {
		return page, err
	}
	current, err := g.Terms.Refresh(ctx)
	if err != nil {
		return page, err
	}
	c := current.Catalog
	nowMs := g.Now().UnixMilli()
	in.Search = strings.ToLower(in.Search)
	only := auth.From(ctx).Account
	matches := func(name string) bool {
		own, _ := c.Account(name)
		return in.admits(own, nowMs) && in.finds(name, own)
	}
	// A reader's list ends after its own name, so nothing need be searched for it.
	sources := []query.NameSource{query.NamedIn(c, func(name string) bool { return only != "" || matches(name) })}
	if others, _ := c.Account(catalog.Wildcard); in.admits(others, nowMs) {
		sources = append(sources, g.Store.AccountsWithSums(in.Search))
	}
	page.Items = []Account{}
	err = query.EachName(ctx, sources, max(start.account, only), in.Limit+1, func(names []string) (bool, error) {
		for _, name := range names {
			switch {
			case only != "" && name != only:
				return false, nil
			case !matches(name):
			case len(page.Items) == in.Limit:
				page.Next = cursor{account: name}.String()
				return false, nil
			default:
				own, _ := c.Account(name)
				page.Items = append(page.Items, newAccount(name, own, current.Edition(name).Revision, nowMs))
			}
		}
		return true, nil
	})
	return page, err
}

func newAccount(name string, own *catalog.Account, revision int, nowMs int64) Account {
	if own == nil {
		return Account{Name: name, Revision: revision}
	}
	return Account{
		Name:     name,
		Plan:     own.PlanAt(nowMs).Name,
		Currency: own.CurrencyAt(nowMs).Code,
		Timezone: own.Clock.String(),
		State:    own.StateAt(nowMs),
		Revision: revision,
	}
}

// cursor is a place in a list that is in order of account. Unlike an offset, it holds while accounts come and go.
type cursor struct {
	account string
	// index is the place among that account's own items.
	index int
}

func (c cursor) String() string {
	return base64.RawURLEncoding.EncodeToString([]byte(c.account)) + "." + strconv.Itoa(c.index)
}

func parseCursor(text string) (cursor, error) {
	if text == "" || text == "0" {
		return cursor{}, nil
	}
	name, number, _ := strings.Cut(text, ".")
	account, err := base64.RawURLEncoding.DecodeString(name)
	index, numberErr := strconv.ParseUint(number, 10, 31)
	if err != nil || numberErr != nil {
		return cursor{}, errs.Invalid("cursor %q is not one that this list gave", text)
	}
	return cursor{string(account), int(index)}, nil
}
