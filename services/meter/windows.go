package meter

import (
	"context"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/window"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// windows cuts again, from the stored sums, every local day that is stale.
func (f *fold) windows(ctx context.Context) error {
	var batch store.WindowBatch
	for _, j := range f.days.jobs(f.view.HorizonMs) {
		query := timeline.Query{Resource: j.resource}
		for account, span := range j.spans {
			clock := f.terms.Of(account).Account.Clock
			query.Span = query.Span.Hull(clock.Day(span.Start)).Hull(clock.Day(span.End - 1))
		}
		cut := func(account string, groups []timeline.Group) error {
			f.cutDays(
				&batch,
				store.Key{Account: account, Resource: j.resource},
				j.spans[account],
				timeline.Total(groups),
			)
			delete(j.spans, account)
			if batch.Bytes() < flushBytes {
				return nil
			}
			return f.Store.InsertWindows(ctx, &batch)
		}
		if err := f.view.Sums(ctx, j.accounts(), query, cut); err != nil {
			return err
		}
		for _, idle := range j.accounts() {
			if err := cut(idle, nil); err != nil {
				return err
			}
		}
	}
	return f.Store.InsertWindows(ctx, &batch)
}

func (f *fold) cutDays(batch *store.WindowBatch, key store.Key, span timeline.Span, usage timeline.Steps) {
	terms := f.terms.Of(key.Account)
	resource := query.Resource(f.terms.Catalog, key.Resource)
	row := store.WindowDay{Key: key, Terms: f.terms.Fingerprint(key.Account, key.Resource)}
	for day := range terms.Account.Clock.Days(span) {
		if day.End <= f.view.HorizonMs && day.Clip(f.terms.Seal(key.Account).Frozen()) != day &&
			!f.days[key].Within(day).Empty() {
			row.DateMs = int64(terms.Account.Clock.Local(day.Start).Midnight())
			row.Windows = window.Days(terms, resource, day, usage)
			batch.Add(&row, store.Revision(f.view.Through, f.terms.Version))
		}
	}
}
