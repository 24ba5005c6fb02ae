package httpapi

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// Paging is the query parameters of every list. Embed it in a route's input.
type Paging struct {
	Limit  int    `query:"limit" default:"100" minimum:"1" maximum:"10000"`
	Cursor string `query:"cursor" doc:"The next of the page before"`
}

// Page is one page of a list.
type Page[T any] struct {
	Items []T `json:"items"`
	// Next is the cursor for the page after, and absent on the last.
	Next string `json:"next,omitempty"`
}

// Offset returns the number in the cursor.
func (p Paging) Offset() (int, error) {
	offset, err := strconv.ParseUint(cmp.Or(p.Cursor, "0"), 10, 62)
	if err != nil {
		return 0, errs.Invalid("cursor %q is not one that this list gave", p.Cursor)
	}
	return int(offset), nil
}

// Fetch makes a page from a source that takes an offset and a limit.
func Fetch[T any](p Paging, fetch func(offset, limit int) ([]T, error)) (Page[T], error) {
	page := Page[T]{Items: []T{}}
	offset, err := p.Offset()
	if err != nil {
		return page, err
	}
	items, err := fetch(offset, p.Limit+1)
	page.Items = append(page.Items, items[:min(len(items), p.Limit)]...)
	if len(items) > p.Limit {
		page.Next = strconv.Itoa(offset + p.Limit)
	}
	return page, err
}

// Slice makes a page from a whole list.
func Slice[T any](p Paging, all []T) (Page[T], error) {
	return Fetch(p, func(offset, _ int) ([]T, error) { return all[min(offset, len(all)):], nil })
}

// Following is Paging for a list of events, oldest first, with long polling.
type Following struct {
	Paging
	Wait int `query:"wait" minimum:"0" maximum:"25" doc:"Seconds to wait if there is no event yet. With it, next is always set."`
}

// Events makes a page from the events that match a filter.
func Events[T any](ctx context.Context, b *bus.Bus, filter string, f Following) (Page[T], error) {
	page := Page[T]{Items: []T{}}
	offset, err := f.Offset()
	if err != nil {
		return page, err
	}
	after := uint64(offset)
	more := false
	take := func(stored bus.Stored[T]) error {
		more = len(page.Items) == f.Limit
		if more {
			return bus.ErrStop
		}
		page.Items = append(page.Items, stored.Data)
		after = stored.Sequence
		return nil
	}
	err = bus.Replay(ctx, b, filter, after, take)
	if err == nil && len(page.Items) == 0 && f.Wait > 0 {
		waiting, cancel := context.WithTimeout(ctx, time.Duration(f.Wait)*time.Second)
		defer cancel()
		err = bus.Follow(waiting, b, filter, after, func(stored bus.Stored[T]) error {
			return errors.Join(take(stored), bus.ErrStop)
		})
		if waiting.Err() != nil {
			err = nil
		}
	}
	if more || f.Wait > 0 {
		page.Next = strconv.FormatUint(after, 10)
	}
	return page, err
}
