package console

import (
	"context"
	"sync"
	"time"
)

const (
	// To spare the meters, a slow load is cached for longer: slowFactor times as long as it
	// took, up to maxFreshFactor times freshFor.
	slowFactor     = 10
	maxFreshFactor = 4
	readTimeout    = 2 * time.Minute
)

// cache holds a value that is too slow to load for each page. It is loaded only when a
// page asks for it, and by one goroutine at a time.
type cache[T any] struct {
	ctx      context.Context
	read     func(context.Context) (T, error)
	freshFor time.Duration

	mutex   sync.Mutex
	last    cached[T]
	staleAt time.Time
	// loading is closed when the load in progress is done. It is nil if there is none.
	loading chan struct{}
}

// cached is the last Value that was loaded, and the Err of the latest attempt if that failed.
type cached[T any] struct {
	Value T
	Known bool
	Err   error
}

func newCache[T any](ctx context.Context, freshFor time.Duration, read func(context.Context) (T, error)) *cache[T] {
	return &cache[T]{ctx: ctx, read: read, freshFor: freshFor}
}

// get starts a load if the value is stale. The function that it returns waits for that
// load until ctx ends, and then falls back to the previous value.
func (c *cache[T]) get(ctx context.Context) func() cached[T] {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.loading == nil && time.Now().After(c.staleAt) {
		c.loading = make(chan struct{})
		go c.load()
	}
	loading := c.loading
	return func() cached[T] {
		if loading != nil {
			select {
			case <-loading:
			case <-ctx.Done():
			}
		}
		c.mutex.Lock()
		defer c.mutex.Unlock()
		return c.last
	}
}

func (c *cache[T]) load() {
	ctx, cancel := context.WithTimeout(c.ctx, readTimeout)
	defer cancel()
	started := time.Now()
	value, err := c.read(ctx)

	c.mutex.Lock()
	defer c.mutex.Unlock()
	freshFor := c.freshFor
	c.last.Err = err
	if err == nil {
		c.last.Value = value
		c.last.Known = true
		freshFor = max(freshFor, min(slowFactor*time.Since(started), maxFreshFactor*freshFor))
	}
	close(c.loading)
	c.loading = nil
	c.staleAt = time.Now().Add(freshFor)
}
