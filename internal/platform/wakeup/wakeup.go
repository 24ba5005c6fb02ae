// Package wakeup lets one goroutine tell another that there is work to do.
package wakeup

import (
	"context"
	"time"
)

// Signal wakes one goroutine. Notifications that come while it is busy count as one.
type Signal chan struct{}

// New returns a Signal that has not been notified.
func New() Signal { return make(Signal, 1) }

// Notify wakes the goroutine. It never blocks.
func (s Signal) Notify() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Wait returns at the next notification, after a timeout, or with the error of a context that ends first.
func (s Signal) Wait(ctx context.Context, timeout time.Duration) error {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-s:
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err()
}
