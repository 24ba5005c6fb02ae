package backend

import (
	"context"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/metering/window"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Window is an adaptive window as events and the API show it.
type Window struct {
	Account   string    `json:"account"`
	Resource  string    `json:"resource"`
	Start     time.Time `json:"start"`
	End       time.Time `json:"end"`
	Usage     string    `json:"usage"`
	Allowance string    `json:"allowance"`
	Margin    string    `json:"margin"`
}

// NewWindow returns the shown form of a window.
func NewWindow(key store.Key, w window.Window) Window {
	return Window{
		Account:  key.Account,
		Resource: key.Resource,
		Start:    timeline.Time(w.Start),
		End:      timeline.Time(w.End),
		Usage: w.Usage.Decimal(
			window.Places,
		),
		Allowance: w.Allowance.Decimal(window.Places),
		Margin:    w.Margin.Decimal(window.Places),
	}
}

// Windows returns a key's windows on the local days that overlap a span. It
// cuts afresh any day that is not stored: one with no records, or one that the
// meter has yet to mend after a change of catalog.
func (b *Backend) Windows(
	ctx context.Context,
	view query.View,
	key store.Key,
	span timeline.Span,
) ([]window.Window, error) {
	terms := b.Terms()
	own := terms.Of(key.Account)
	fingerprint := terms.Fingerprint(key.Account, key.Resource)
	stored := map[int64][]window.Window{}
	err := b.Store.ScanWindows(ctx, key, span, func(day *store.WindowDay) error {
		if day.Terms == fingerprint {
			stored[day.Windows[0].Start] = day.Windows
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	days := slices.Collect(own.Account.Clock.Days(span))
	missing := timeline.Query{Resource: key.Resource}
	for _, day := range days {
		if stored[day.Start] == nil {
			missing.Span = missing.Span.Hull(day)
		}
	}
	var groups []timeline.Group
	if !missing.Span.Empty() {
		groups, err = view.Under(terms.Catalog).Source(ctx, key.Account)(missing)
		if err != nil {
			return nil, err
		}
	}
	var windows []window.Window
	for _, day := range days {
		cut := stored[day.Start]
		if cut == nil {
			cut = window.Days(own, query.Resource(terms.Catalog, key.Resource), day, timeline.Total(groups))
		}
		windows = append(windows, cut...)
	}
	return windows, nil
}
