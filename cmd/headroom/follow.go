package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"time"

	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// followRetryDelay is the pause before a follower asks a server that was away again.
const followRetryDelay = 2 * time.Second

// followEvents prints a list's events as they come, a line each. It goes on across a restart of the server.
func followEvents[T any](
	ctx context.Context, r *remote, path string, parameters url.Values, describe func(T) string,
) error {
	// The first request waits only briefly, so that there is soon a cursor to resume from.
	parameters.Set("wait", "1")
	for {
		page, err := get[httpapi.Page[T]](ctx, r, path, parameters)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case retryable(err):
			fmt.Fprintln(os.Stderr, "trying again:", err)
			if err := bus.Sleep(ctx, followRetryDelay); err != nil {
				return err
			}
			continue
		case err != nil:
			return err
		}
		for _, event := range page.Items {
			if err := printEvent(r, event, printable(describe(event))); err != nil {
				return err
			}
		}
		parameters.Set("cursor", page.Next)
		parameters.Set("wait", "25")
	}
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
