package lifecycle

import (
	"encoding/json"
	"errors"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/terms"
	"github.com/headroom-metering/headroom/internal/sim/naive"
)

// This file holds the operations on an account that the API holds.

// handOver gives the API the file's account. From then on the same edits are revisions.
func (w *world) handOver() {
	if w.held() || !named(w.present()) {
		return
	}
	w.writeEntry(w.present(), "the API takes the account over:")
}

func (w *world) held() bool { return w.Terms.Current().Edition(account).Revision > 0 }

// file returns the part of some terms that the catalog file holds.
func (w *world) file(all naive.Terms) []byte {
	if w.held() {
		all.Accounts = map[string]naive.Account{}
	}
	return all.YAML()
}

func entryWrite(next naive.Terms) terms.AccountWrite {
	return terms.AccountWrite{
		Account:  account,
		By:       operator,
		TakeOver: true,
		Edit:     func(terms.HeldAccount) (json.RawMessage, error) { return json.Marshal(entryOf(next)) },
	}
}

// editEntry makes the part of an edit that is the account's own, and reports whether the rest may follow.
func (w *world) editEntry(edited naive.Terms, told string) bool {
	if !named(edited) {
		return false // only the file can hold the wildcard
	}
	next := w.present()
	next.Accounts = edited.Accounts
	proposal, err := w.Terms.ProposeAccount(w.ctx(), w.Terms.Current(), entryWrite(next))
	if _, refused := errors.AsType[catalog.EntryErrors](err); refused {
		return false
	}
	w.ok(err)
	if w.mark().ClosedMs > 0 && w.changesThePast(next) {
		return false
	}
	if w.oneIn(3) {
		_, err := w.session().PreviewAccount(w.ctx(), account, proposal)
		w.ok(err)
	}
	w.writeEntry(next, "write "+told+":")
	return true
}

func (w *world) writeEntry(next naive.Terms, told string) {
	written := w.Terms.WriteAccount(w.ctx(), entryWrite(next))
	w.ok(written.Err)
	if written.Changed {
		w.addVersion(next)
		w.tell("%s revision %d", told, written.Revision)
	}
}

// addVersion tells the model what the account's present edition holds.
func (w *world) addVersion(next naive.Terms) {
	present, err := w.Terms.Refresh(w.ctx())
	w.ok(err)
	w.versions = append(w.versions, next)
	w.editions = append(w.editions, present.Edition(account))
}
