package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// AccountImport is many accounts for the API to hold. If any has a problem, none is stored.
type AccountImport struct {
	Accounts []ImportedAccount `json:"accounts,omitempty" maxItems:"200000"`
	// FromCatalog hands over the file's accounts as they are: those that are listed without an entry, or else all.
	FromCatalog bool `json:"from_catalog,omitempty"`
	// Replace allows an entry for an account that the API already holds with another.
	Replace bool `json:"replace,omitempty"`
}

// ImportedAccount is one account of an import.
type ImportedAccount struct {
	Name  string     `json:"name" maxLength:"1024"`
	Entry *EntryJSON `json:"entry,omitempty"`
}

// ImportSummary counts what an import did, or on a dry run, would do.
type ImportSummary struct {
	Created   int  `json:"created"`
	Changed   int  `json:"changed"`
	Unchanged int  `json:"unchanged"`
	DryRun    bool `json:"dry_run,omitempty"`
}

func (s *ImportSummary) count(revision int, changed bool) {
	switch {
	case !changed:
		s.Unchanged++
	case revision == 1:
		s.Created++
	default:
		s.Changed++
	}
}

// maxImportProblems bounds the problems in one answer.
const maxImportProblems = 1000

func (g *gateway) importAccounts(ctx context.Context, in *struct {
	DryRun bool `query:"dry_run" doc:"Makes every check, and stores nothing"`
	Body   AccountImport
}) (summary ImportSummary, err error) {
	present, err := g.Terms.Refresh(ctx)
	if err != nil {
		return summary, err
	}
	writes := in.Body.writes(present.Catalog, auth.From(ctx).Who())
	summary, err = g.checkImport(ctx, present, writes)
	if err != nil || in.DryRun {
		summary.DryRun = true
		return summary, err
	}
	if in.Body.FromCatalog {
		// Once the file drops them, nothing else would say since when their cycles close by themselves.
		names := make([]string, len(writes))
		for i, write := range writes {
			names[i] = write.Account
		}
		if err := g.Invoicing.MarkAllKnown(ctx, names); err != nil {
			return summary, err
		}
	}
	summary = ImportSummary{}
	var failure error
	for i, written := range g.Terms.WriteAccounts(ctx, writes) {
		if written.Err == nil {
			summary.count(written.Revision, written.Changed)
		} else if failure == nil {
			failure = fmt.Errorf("account %q: %w", writes[i].Account, written.Err)
		}
	}
	if failure != nil {
		return summary, fmt.Errorf("%d of %d accounts were stored, and importing again is safe: %w",
			summary.Created+summary.Changed+summary.Unchanged, len(writes), failure)
	}
	return summary, nil
}

func (i AccountImport) writes(c *catalog.Catalog, by string) []terms.AccountWrite {
	accounts := i.Accounts
	if i.FromCatalog && len(accounts) == 0 {
		for _, name := range c.FileAccounts() {
			accounts = append(accounts, ImportedAccount{Name: name})
		}
	}
	writes := make([]terms.AccountWrite, len(accounts))
	for at, account := range accounts {
		writes[at] = terms.AccountWrite{
			Account:  account.Name,
			By:       by,
			TakeOver: i.FromCatalog,
			Edit:     func(held terms.HeldAccount) (json.RawMessage, error) { return i.entryOf(account, held) },
		}
	}
	return writes
}

func (i AccountImport) entryOf(account ImportedAccount, held terms.HeldAccount) (json.RawMessage, error) {
	switch {
	case i.FromCatalog != (account.Entry == nil):
		return nil, errs.Invalid("it needs either an entry or from_catalog")
	case i.FromCatalog && held.Entry == nil:
		return nil, errs.Invalid("the catalog file doesn't name it")
	case i.FromCatalog:
		return held.Entry, nil
	}
	entry, err := account.Entry.withoutAnswerKeys()
	if err == nil && held.Revision > 0 && !i.Replace && !terms.SameEntry(entry, held.Entry) {
		err = errs.Conflict("it exists with another entry, which only replace would change")
	}
	return entry, err
}

// checkImport answers 422 with the problems of every account. Each names its account's place in the request.
func (g *gateway) checkImport(
	ctx context.Context,
	present *terms.Snapshot,
	writes []terms.AccountWrite,
) (summary ImportSummary, err error) {
	var problems []error
	listed := make(map[string]bool, len(writes))
	for i, write := range writes {
		proposal, err := g.Terms.ProposeAccount(ctx, present, write)
		if err == nil && listed[write.Account] {
			err = errs.Invalid("it is listed twice")
		}
		listed[write.Account] = true
		_, badEntry := errors.AsType[catalog.EntryErrors](err)
		switch {
		case err == nil:
			summary.count(proposal.Edition(write.Account).Revision, proposal.Changed)
		case !badEntry && !errors.Is(err, errs.ErrInvalid) && !errors.Is(err, errs.ErrConflict):
			return summary, err
		case len(problems) < maxImportProblems:
			problems = append(problems, &huma.ErrorDetail{
				Message:  fmt.Sprintf("account %q: %v", write.Account, err),
				Location: fmt.Sprintf("body.accounts[%d]", i),
			})
		}
	}
	if len(problems) > 0 {
		return summary, huma.NewError(http.StatusUnprocessableEntity, "no account was imported", problems...)
	}
	return summary, nil
}
