package query

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/platform/batch"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// This file answers one account's query. The workers of a batch that ask alike share one read.

// batchRuns bounds the runs of steps that one read hands out. The accounts that it has not reached by then ask again.
const batchRuns = 400_000

var errBatchFull = errors.New("the batch is full")

// request is one account's query, and what it may see.
type request struct {
	view    View
	account string
	query   timeline.Query
}

type answer struct {
	groups []timeline.Group
	err    error
	// given is false if the account must ask again.
	given bool
}

func ask(
	ctx context.Context,
	key string,
	own request,
	read func(context.Context, *round) error,
) ([]timeline.Group, error) {
	many := func(ctx context.Context, requests []request) ([]answer, error) {
		r := newRound(requests)
		err := read(ctx, r)
		if errors.Is(err, errBatchFull) {
			return r.answers, nil
		}
		for _, i := range r.places {
			r.answers[i].given = true // the rest have no usage
		}
		return r.answers, err
	}
	for {
		found, err := batch.Do(ctx, key, own, many)
		if err != nil || found.given {
			return found.groups, cmp.Or(err, found.err)
		}
	}
}

// round is one read for some requests.
type round struct {
	requests []request
	answers  []answer
	accounts []string
	// places has each account's index among the requests.
	places map[string]int
	runs   int
}

func newRound(requests []request) *round {
	r := &round{requests: requests, answers: make([]answer, len(requests)), places: map[string]int{}}
	for i, request := range requests {
		r.places[request.account] = i
		r.accounts = append(r.accounts, request.account)
	}
	return r
}

// give answers an account. It returns errBatchFull once no more should be read.
func (r *round) give(account string, groups []timeline.Group) error {
	own := &r.answers[r.places[account]]
	own.groups = groups
	own.given = true
	for _, group := range groups {
		r.runs += len(group.Steps)
	}
	if r.runs > batchRuns && len(r.requests) > 1 {
		return errBatchFull
	}
	return nil
}

// recordsOf answers an account's query from its records.
func (r Records) recordsOf(ctx context.Context, account string, query timeline.Query) ([]timeline.Group, error) {
	if err := r.checkNotPruned([]string{account}, query, false); err != nil {
		return nil, err
	}
	r.Pruned = nil
	key := fmt.Sprintf("records %d %d %#v", r.Through, ConfigHash(r.Catalog, query.Resource), query)
	return ask(ctx, key, request{account: account}, func(ctx context.Context, round *round) error {
		return r.Query(ctx, round.accounts, query, r.Catalog.StepMs, round.give)
	})
}

// sumsOf answers an account's query from stored sums alone.
func (v View) sumsOf(ctx context.Context, account string, query timeline.Query) ([]timeline.Group, error) {
	if err := v.checkNotPruned([]string{account}, query, true); err != nil {
		return nil, err
	}
	// Cycles that start on different days share a read too, if that reads less than two months too much.
	const nearMs = 32 * timeline.Day
	key := fmt.Sprintf("sums %q %d %t %d %d", query.Resource, ConfigHash(v.Catalog, query.Resource),
		len(query.By) > 0, query.Span.Start/nearMs, query.Span.End/nearMs)
	return ask(ctx, key, request{v, account, query}, func(ctx context.Context, round *round) error {
		return round.readSums(ctx)
	})
}

func (r *round) readSums(ctx context.Context) error {
	first := r.requests[0]
	selection := first.view.selection(r.accounts, first.query)
	for _, other := range r.requests {
		selection.Span = selection.Span.Hull(blocksOf(other.query))
	}
	var open *sumsReader
	var account string
	finish := func() error {
		if open == nil {
			return nil
		}
		return r.give(account, open.groups())
	}
	err := first.view.Store.ScanBlocks(ctx, selection, func(block *store.Block) error {
		place := r.places[block.Account]
		own := &r.requests[place]
		if !blocksOf(own.query).Contains(block.StartMs) || r.answers[place].err != nil {
			return nil //nolint:nilerr // The error is that account's own answer, and the others go on.
		}
		if open == nil || block.Account != account {
			if err := finish(); err != nil {
				return err
			}
			open = own.view.newSumsReader(own.query)
			account = block.Account
		}
		r.answers[place].err = open.add(block)
		return nil
	})
	if err != nil {
		return err
	}
	return finish()
}
