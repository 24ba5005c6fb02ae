package api

import (
	"context"
	"iter"
	"strconv"
	"time"
)

// MaxPageSize is the most items that a page can have.
const MaxPageSize = 10_000

const (
	// iteratedPageSize keeps a loop that ends early from having asked for much more than it used.
	iteratedPageSize = 1000
	// pollSeconds is the longest that the server waits for an event.
	pollSeconds = 25
	// pollLimit gives up on a connection that has died silently.
	pollLimit = 2 * time.Minute
)

// Page is one page of a list.
type Page[T any] struct {
	Items []T `json:"items"`
	// Next is the cursor of the page after, and empty on the last.
	Next string `json:"next,omitempty"`
	// EventsCursor is set by ListFiringAlerts alone. Follow ListAlerts from it to get the changes since this page.
	EventsCursor string `json:"cursor,omitempty"`
}

// List is a question whose answer comes in pages. Nothing is sent until one of its methods is called.
type List[T any] struct {
	client  *Client
	request Request
}

// All iterates over the items, and fetches each page when it is reached. An error is the last thing that it yields.
func (l List[T]) All(ctx context.Context) iter.Seq2[T, error] {
	return items(l.pages(ctx, iteratedPageSize))
}

// Collect returns all the items at once.
func (l List[T]) Collect(ctx context.Context) ([]T, error) {
	all := []T{}
	for page, err := range l.pages(ctx, MaxPageSize) {
		if err != nil {
			return nil, err
		}
		all = append(all, page.Items...)
	}
	return all, nil
}

// Page returns up to limit items, which is from 1 to MaxPageSize. The cursor is empty, or the Next of the page before.
func (l List[T]) Page(ctx context.Context, cursor string, limit int) (Page[T], error) {
	return l.fetch(ctx, cursor, limit, 0)
}

func (l List[T]) fetch(ctx context.Context, cursor string, limit int, attemptLimit time.Duration) (Page[T], error) {
	request := l.request
	request.Query = withParameter(request.Query, "limit", strconv.Itoa(limit))
	parameters(request.Query).text("cursor", cursor)
	response, err := l.client.fetch(ctx, request, attemptLimit)
	if err != nil {
		return Page[T]{}, err
	}
	return decode[Page[T]](response)
}

func (l List[T]) pages(ctx context.Context, size int) iter.Seq2[Page[T], error] {
	return func(yield func(Page[T], error) bool) {
		cursor := ""
		for {
			page, err := l.Page(ctx, cursor, size)
			if !yield(page, err) || err != nil || page.Next == "" {
				return
			}
			cursor = page.Next
		}
	}
}

func items[T any](pages iter.Seq2[Page[T], error]) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for page, err := range pages {
			if err != nil {
				var none T
				yield(none, err)
				return
			}
			for _, item := range page.Items {
				if !yield(item, nil) {
					return
				}
			}
		}
	}
}

// Events is a list of events, oldest first, that can also be followed.
type Events[T any] struct{ List[T] }

// Follow iterates over the events after a cursor, which is empty for the start, and then waits for new ones.
// It outlasts a server that is away, whatever the client's RetryFor. It ends by yielding an error: a refusal, or the
// context's.
func (e Events[T]) Follow(ctx context.Context, cursor string) iter.Seq2[T, error] {
	return items(e.FollowPages(ctx, cursor))
}

// FollowPages is Follow by the page. Store a page's Next once its events are dealt with, to resume from after a
// restart. A page may be empty.
func (e Events[T]) FollowPages(ctx context.Context, cursor string) iter.Seq2[Page[T], error] {
	return func(yield func(Page[T], error) bool) {
		patient := *e.client
		patient.options.RetryFor = RetryForever
		poll := List[T]{&patient, e.request}
		// The first request waits only briefly, so that there is soon a cursor to resume from.
		waitSeconds := 1
		for after := cursor; ; waitSeconds = pollSeconds {
			poll.request.Query = withParameter(e.request.Query, "wait", strconv.Itoa(waitSeconds))
			page, err := poll.fetch(ctx, after, iteratedPageSize, pollLimit)
			if err != nil && ctx.Err() != nil {
				err = ctx.Err()
			}
			if !yield(page, err) || err != nil {
				return
			}
			after = page.Next
		}
	}
}
