package invoicing

import (
	"context"
	"errors"

	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// AccountPreview is what a change to one account would do.
type AccountPreview struct {
	// Before and After are its running draft, or else its last. One is absent if there is none.
	Before  *Statement `json:"before,omitempty"`
	After   *Statement `json:"after,omitempty"`
	Effects []Effect   `json:"effects"`
}

// PreviewAccount returns what a proposed change to an account would do. It changes nothing.
func (s *Session) PreviewAccount(
	ctx context.Context,
	account string,
	proposal *terms.Proposal,
) (preview AccountPreview, err error) {
	state, err := s.open(ctx, account)
	if err != nil {
		return preview, err
	}
	preview.Before, err = state.runningDraft(ctx)
	if err != nil {
		return preview, err
	}
	state.archive = proposal.Archive()
	if err := state.adopt(ctx, proposal.Snapshot); err != nil {
		return preview, err
	}
	preview.After, err = state.runningDraft(ctx)
	if err != nil {
		return preview, err
	}
	preview.Effects, err = s.Preview(ctx, proposal)
	return preview, err
}

// runningDraft returns the draft with its forecast, or nil.
func (state *accountState) runningDraft(ctx context.Context) (found *Statement, err error) {
	p, err := state.draft(ctx, "draft")
	if errors.Is(err, errs.ErrNotFound) {
		return found, nil
	}
	if err != nil {
		return nil, err
	}
	statement := state.statement(p)
	if p.own != nil && p.own.throughMs != 0 {
		statement.Forecast, err = p.forecast()
	}
	return &statement, err
}
