package gateway

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// AccountChange is the input that every write to one account has.
type AccountChange struct {
	AccountPath
	httpapi.Preconditions
	DryRun bool `query:"dry_run" doc:"Stores nothing, and answers with a preview of what the change would do"`
}

// entryAnswer is the answer of every route about one account's entry.
type entryAnswer = *httpapi.Tagged[AccountEntry]

func (g *gateway) entryRoutes() {
	const one = "/v1/accounts/{account}"
	httpapi.HandleTagged(g.router, httpapi.Route{
		ID:      "get-account",
		Pattern: "GET " + one,
		Summary: "Read an account's entry",
		Roles:   readers,
	}, g.getAccount)
	httpapi.HandleTagged(g.router, httpapi.Route{
		ID:      "put-account",
		Pattern: "PUT " + one,
		Summary: "Create an account (201), or replace its entry",
		Logged:  true,
	}, g.putAccount)
	httpapi.HandleTagged(g.router, httpapi.Route{
		ID:      "patch-account",
		Pattern: "PATCH " + one,
		Summary: "Change an account's entry by a JSON merge patch",
		Logged:  true,
	}, g.patchAccount)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "list-account-revisions",
		Pattern: "GET " + one + "/revisions",
		Summary: "List or follow an account's revisions, oldest first",
	}, g.listRevisions)
	httpapi.Handle(g.router, httpapi.Route{
		ID:      "import-accounts",
		Pattern: "POST /v1/accounts/import",
		Summary: "Create many accounts, or hand the catalog file's over to the API",
		Effect:  httpapi.Resumable,
		Logged:  true,
		Timeout: ratingTimeout,
	}, g.importAccounts)
}

func errNoEntry(account string) error {
	return errs.NotFound("account %q has no entry of its own", account)
}

func (g *gateway) getAccount(ctx context.Context, in *AccountPath) (entryAnswer, error) {
	current, err := g.Terms.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	held := current.Held(in.Account)
	if held.Entry == nil {
		return nil, errNoEntry(in.Account)
	}
	return httpapi.Tag(held.Revision, AccountEntry{held.Entry, EntryStatus{Revision: held.Revision}}), nil
}

func (g *gateway) putAccount(ctx context.Context, in *struct {
	AccountChange
	Body EntryJSON
}) (entryAnswer, error) {
	return g.writeAccount(ctx, in.AccountChange, func(terms.HeldAccount) (json.RawMessage, error) {
		return in.Body.withoutAnswerKeys()
	})
}

func (g *gateway) patchAccount(ctx context.Context, in *struct {
	AccountChange
	Body EntryJSON
}) (entryAnswer, error) {
	return g.writeAccount(ctx, in.AccountChange, func(held terms.HeldAccount) (json.RawMessage, error) {
		if held.Entry == nil {
			return nil, errNoEntry(in.Account)
		}
		patch, err := in.Body.withoutAnswerKeys()
		if err != nil {
			return nil, err
		}
		return mergePatch(held.Entry, patch)
	})
}

// writeAccount stores the entry that edit makes of the present one, or on a dry run, previews it.
// edit is called more than once. It gets no entry if the account is new.
func (g *gateway) writeAccount(
	ctx context.Context,
	change AccountChange,
	edit func(terms.HeldAccount) (json.RawMessage, error),
) (entryAnswer, error) {
	write := terms.AccountWrite{
		Account: change.Account,
		By:      auth.From(ctx).Who(),
		Edit: func(held terms.HeldAccount) (json.RawMessage, error) {
			if err := change.Check(fmt.Sprintf("account %q", held.Name), held.Revision); err != nil {
				return nil, err
			}
			return edit(held)
		},
	}
	present, err := g.Terms.Refresh(ctx)
	if err != nil {
		return nil, err
	}
	proposal, err := g.Terms.ProposeAccount(ctx, present, write)
	if err != nil {
		return nil, unprocessable(err)
	}
	if change.DryRun {
		return g.previewAccount(ctx, change.Account, proposal)
	}
	warnings := g.Invoicing.Warnings(ctx, proposal)
	written := g.Terms.WriteAccount(ctx, write)
	if written.Err != nil {
		return nil, unprocessable(written.Err)
	}
	answer := httpapi.Tag(written.Revision,
		AccountEntry{written.Entry, EntryStatus{Revision: written.Revision, Warnings: warnings}})
	if written.Changed && written.Revision == 1 {
		answer.Status = http.StatusCreated
	}
	return answer, nil
}

// previewAccount answers with the present ETag, so that what was previewed can then be written with If-Match.
func (g *gateway) previewAccount(ctx context.Context, account string, proposal *terms.Proposal) (entryAnswer, error) {
	preview, err := g.Invoicing.NewSession(ctx).PreviewAccount(ctx, account, proposal)
	held := proposal.Held(account)
	entry := AccountEntry{held.Entry, EntryStatus{Revision: held.Revision, Preview: &preview}}
	return httpapi.Tag(proposal.Present.Held(account).Revision, entry), err
}

func (g *gateway) listRevisions(ctx context.Context, in *struct {
	AccountPath
	httpapi.Following
}) (page httpapi.Page[terms.AccountRevision], err error) {
	current, err := g.Terms.Refresh(ctx)
	if err != nil {
		return page, err
	}
	if in.Wait == 0 && !current.Catalog.Names(in.Account) {
		return page, errNoEntry(in.Account)
	}
	return httpapi.Events[terms.AccountRevision](ctx, g.Bus, bus.Accounts.Subject(in.Account), in.Following)
}
