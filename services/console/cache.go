package console

import (
	"context"
	"sync"
	"time"
)

const (
	// A reading rests for restFactor times as long as it took, to spare the meters,
	// but no more than longestRest times as long as it stays fresh.
	restFactor  = 10
	longestRest = 4
	readTimeout = 2 * time.Minute
)

// cache holds a reading that is too slow to take for each page. It is taken
// only while someone is looking, and by one goroutine at a time.
type cache[T any] struct {
	ctx      context.Context
	read     func(context.Context) (T, error)
	freshFor time.Duration

	mutex   sync.Mutex
	last    reading[T]
	staleAt time.Time
	// taking is closed when the reading under way is done, and nil if there is none.
	taking chan struct{}
}

// reading is the last Value that could be read, and the Err of any attempt since.
type reading[T any] struct {
	Value T
	Known bool
	Err   error
}

func newCache[T any](ctx context.Context, freshFor time.Duration, read func(context.Context) (T, error)) *cache[T] {
	return &cache[T]{ctx: ctx, read: read, freshFor: freshFor}
}

// ask starts a reading if one is due. Its result waits for that until patience ends, and then makes do with the last.
func (c *cache[T]) ask(patience context.Context) func() reading[T] {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.taking == nil && time.Now().After(c.staleAt) {
		c.taking = make(chan struct{})
		go c.take()
	}
	taking := c.taking
	return func() reading[T] {
		if taking != nil {
			select {
			case <-taking:
			case <-patience.Done():
			}
		}
		c.mutex.Lock()
		defer c.mutex.Unlock()
		return c.last
	}
}

func (c *cache[T]) take() {
	ctx, cancel := context.WithTimeout(c.ctx, readTimeout)
	defer cancel()
	started := time.Now()
	value, err := c.read(ctx)

	c.mutex.Lock()
	defer c.mutex.Unlock()
	rest := c.freshFor
	c.last.Err = err
	if err == nil {
		c.last.Value, c.last.Known, rest = value, true, max(rest, min(restFactor*time.Since(started), longestRest*rest))
	}
	close(c.taking)
	c.taking = nil
	c.staleAt = time.Now().Add(rest)
}
