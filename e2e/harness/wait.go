package harness

import (
	"fmt"
	"testing"
	"time"
)

// Timeout is how long a test waits for a condition before it fails.
const Timeout = slowdown * 90 * time.Second

// Poll calls check until it returns nil, and returns its last error after Timeout.
func Poll(check func() error) error {
	deadline := time.Now().Add(Timeout)
	for {
		err := check()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("still, after %v: %w", Timeout, err)
		}
		time.Sleep(25 * time.Millisecond)
	}
}

// Eventually is Poll that fails the test.
func Eventually(tb testing.TB, check func() error) {
	tb.Helper()
	if err := Poll(check); err != nil {
		tb.Fatal(err)
	}
}
