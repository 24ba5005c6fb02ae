// Package client sends usage records to a Headroom server. Package api has the server's other routes.
//
// Records are batched and sent one request at a time, so they arrive in the order given. A
// batch is retried unchanged until the server acknowledges it, which is safe because the
// server counts a repeated record once. No batch is ever dropped: Send blocks while the queue
// is full, and once a batch has failed permanently, every later call returns that error.
package client

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/headroom-metering/headroom/pkg/api"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

// recordsField is the number of UsageBatch.records.
const recordsField = 1

// Stats counts records. Taken is how many Send has queued. They are delivered in order, so
// the server has acknowledged exactly the first Accepted + Refused of them.
type Stats struct{ Taken, Accepted, Refused int64 }

// batch is an encoded UsageBatch.
type batch struct {
	body     []byte
	first    int64
	records  int
	due      time.Time
	complete bool
}

// Client is safe for concurrent use. It must be closed.
type Client struct {
	options Options
	server  *api.Client
	cancel  context.CancelFunc
	stopped chan struct{}

	mutex sync.Mutex
	// changed is closed and replaced whenever a waiter may be able to go on.
	changed chan struct{}
	queue   []*batch
	stats   Stats
	refused *RefusedError
	failure error
	closed  bool
}

// New returns a client. It makes no request until it has a record.
func New(options Options) (*Client, error) {
	options, err := options.withDefaults()
	if err != nil {
		return nil, err
	}
	server, err := options.connect()
	if err != nil {
		return nil, err
	}
	c := &Client{options: options, server: server, stopped: make(chan struct{}), changed: make(chan struct{})}
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(context.Background())
	go c.run(ctx)
	return c, nil
}

// Send queues a copy of record, waiting while the queue is full. The record is
// only safe on the server's disk once a later Flush or Close has returned nil.
func (c *Client) Send(ctx context.Context, record *headroomv1.UsageRecord) error {
	if c.options.AssignIDs && record != nil && record.GetId() == "" {
		record = proto.CloneOf(record)
		record.Id = rand.Text()
	}
	encoded, err := proto.Marshal(record)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrRecord, err)
	}
	size := protowire.SizeTag(recordsField) + protowire.SizeBytes(len(encoded))
	if size > MaxBodyBytes {
		return fmt.Errorf("%w: it has %d bytes, and a request holds %d", ErrRecord, size, MaxBodyBytes)
	}

	c.mutex.Lock()
	defer c.mutex.Unlock()
	open, err := c.batchWithRoom(ctx, size)
	if err != nil {
		return err
	}
	open.body = protowire.AppendBytes(protowire.AppendTag(open.body, recordsField, protowire.BytesType), encoded)
	open.records++
	c.stats.Taken++
	if open.records == c.options.BatchRecords {
		c.closeBatch()
	}
	return nil
}

// Flush waits until the server has accepted or refused every record that was sent before the call.
func (c *Client) Flush(ctx context.Context) error {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.closeBatch()
	for target := c.stats.Taken; c.stats.Accepted+c.stats.Refused < target; {
		if c.failure != nil {
			return c.failure
		}
		if err := c.wait(ctx, nil); err != nil {
			return fmt.Errorf("%d records are not yet acknowledged: %w", target-c.stats.Accepted-c.stats.Refused, err)
		}
	}
	if refused := c.refused; refused != nil {
		c.refused = nil
		return refused
	}
	return nil
}

// Close flushes and stops the client. If ctx ends first, Stats tells how far it got.
func (c *Client) Close(ctx context.Context) error {
	c.mutex.Lock()
	c.closed = true
	c.wakeWaiters()
	c.mutex.Unlock()
	err := c.Flush(ctx)
	c.cancel()
	<-c.stopped
	return err
}

// Stats returns the counts so far.
func (c *Client) Stats() Stats {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.stats
}

// run delivers batches until one fails or the client is closed.
func (c *Client) run(ctx context.Context) {
	defer close(c.stopped)
	var err error
	for err == nil {
		err = c.deliverNext(ctx)
	}
	if ctx.Err() != nil {
		err = ErrClosed
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.failure = err
	c.queue = nil
	c.wakeWaiters()
}

func (c *Client) deliverNext(ctx context.Context) error {
	next, err := c.nextDue(ctx)
	if err != nil {
		return err
	}
	refusals, err := c.deliver(ctx, next)
	if err != nil {
		return err
	}
	if c.options.OnRefused != nil {
		for _, refusal := range refusals {
			c.options.OnRefused(refusal)
		}
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.options.OnRefused == nil && len(refusals) > 0 {
		if c.refused == nil {
			c.refused = &RefusedError{First: refusals[0]}
		}
		c.refused.Count += int64(len(refusals))
	}
	c.stats.Accepted += int64(next.records - len(refusals))
	c.stats.Refused += int64(len(refusals))
	c.queue[0] = nil
	c.queue = c.queue[1:]
	c.wakeWaiters()
	return nil
}

func (c *Client) nextDue(ctx context.Context) (*batch, error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for {
		var due <-chan time.Time
		if len(c.queue) > 0 {
			head := c.queue[0]
			if head.complete || !time.Now().Before(head.due) {
				head.complete = true
				return head, nil
			}
			due = time.After(time.Until(head.due))
		}
		if err := c.wait(ctx, due); err != nil {
			return nil, err
		}
	}
}

// The methods below are called with the mutex held.

func (c *Client) batchWithRoom(ctx context.Context, size int) (*batch, error) {
	for {
		if c.failure != nil {
			return nil, c.failure
		}
		if c.closed {
			return nil, ErrClosed
		}
		if n := len(c.queue); n > 0 && !c.queue[n-1].complete && len(c.queue[n-1].body)+size <= c.options.BatchBytes {
			return c.queue[n-1], nil
		}
		c.closeBatch()
		if len(c.queue) < c.options.QueuedBatches {
			open := &batch{first: c.stats.Taken, due: time.Now().Add(c.options.BatchDelay)}
			c.queue = append(c.queue, open)
			c.wakeWaiters()
			return open, nil
		}
		if err := c.wait(ctx, nil); err != nil {
			return nil, err
		}
	}
}

func (c *Client) closeBatch() {
	if n := len(c.queue); n > 0 && !c.queue[n-1].complete {
		c.queue[n-1].complete = true
		c.wakeWaiters()
	}
}

func (c *Client) wakeWaiters() {
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *Client) wait(ctx context.Context, due <-chan time.Time) error {
	changed := c.changed
	c.mutex.Unlock()
	defer c.mutex.Lock()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-changed:
	case <-due:
	}
	return nil
}
