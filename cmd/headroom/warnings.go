package main

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/metering/warning"
	"github.com/headroom-metering/headroom/pkg/api"
)

// strictness is the flag --strict.
type strictness bool

func (s *strictness) add(command *cobra.Command) {
	command.Flags().BoolVar((*bool)(s), "strict", false, "make every warning about the usage an error")
}

// report prints warnings, and returns an error if they are not allowed.
func (s strictness) report(w io.Writer, warnings []warning.Warning) error {
	for _, found := range warnings {
		subject := ""
		if found.Resource != "" {
			subject = printable(found.Resource) + ": "
		}
		count := number(found.Count)
		if found.Estimated {
			count = "about " + count
		}
		fmt.Fprintf(w, "warning: %s%s: %s\n  for example: %s\n  way out: %s\n",
			subject, found.Problem, count, printable(found.Example), found.Advice)
	}
	if s && len(warnings) > 0 {
		return fmt.Errorf("--strict allows no warnings, and there are %d", len(warnings))
	}
	return nil
}

// reportReview is report for a server's warnings. A failure to get them is itself only a warning.
func (s strictness) reportReview(review api.Review, err error) error {
	w := os.Stderr
	if err != nil && !s {
		fmt.Fprintln(w, "warning: the usage could not be checked:", describeError(err))
		return nil
	}
	if err != nil {
		return fmt.Errorf("check the usage: %w", err)
	}
	var warnings []warning.Warning
	for _, found := range review.Warnings {
		warnings = append(warnings, warning.Warning(found))
	}
	if len(warnings) > 0 && review.Sampled {
		fmt.Fprintf(w, "note: but for repeated ids, these counts are of a sample of %s records\n",
			number(review.Examined))
	}
	return s.report(w, warnings)
}
