package main

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/headroom-metering/headroom/pkg/api"
)

// followEvents prints a list's events as they come, a line each. It goes on across a restart of the server.
func followEvents[T any](ctx context.Context, r *remote, events api.Events[T], describe func(T) string) error {
	for event, err := range events.Follow(ctx, "") {
		if err == nil {
			err = printEvent(r, event, printable(describe(event)))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// printEvent prints one line: the event as JSON if --json was given, and otherwise text.
func printEvent[T any](r *remote, event T, text string) error {
	if r.json {
		if err := json.NewEncoder(r.out).Encode(event); err != nil {
			return fmt.Errorf("print an event: %w", err)
		}
		return nil
	}
	_, err := fmt.Fprintln(r.out, text)
	if err != nil {
		return fmt.Errorf("print an event: %w", err)
	}
	return nil
}
