package invoicing

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// basis is what a rating used that can change later and is not in its catalog's
// file. It is stored under its digest, outside the ledger, before an invoice names it.
type basis struct {
	Shifts []shift `json:"shifts,omitempty"`
	Pins   []pin   `json:"pins,omitempty"`
	// NotBegun is set if the cycle ended before the first record of an account that only the wildcard covers.
	NotBegun bool `json:"not_begun,omitempty"`
}

type shift struct {
	Resource string `json:"resource"`
	User     string `json:"user,omitempty"`
	StartMs  int64  `json:"start_ms"`
	EndMs    int64  `json:"end_ms"`
	Delta    string `json:"delta"`
	Lent     bool   `json:"lent,omitempty"`
}

// pin fixes an image version's price for a cycle, whatever becomes of the version afterwards.
type pin struct {
	Image      string `json:"image"`
	Version    string `json:"version"`
	ReleasedMs int64  `json:"released_ms"`
	// Catalog is the version whose curve applies, if the cycle's own has no such image.
	Catalog int `json:"catalog"`
}

func (b basis) digest() string {
	if len(b.Shifts)+len(b.Pins) == 0 && !b.NotBegun {
		return ""
	}
	data, _ := json.Marshal(b) // text and integers can't fail
	return terms.Digest(data)[:32]
}

func basisSubject(digest string) string { return bus.BasisKey.Subject(digest) }

func (s *Session) saveBasis(ctx context.Context, b basis) error {
	if digest := b.digest(); digest != "" {
		if err := bus.Put(ctx, s.service.Bus, basisSubject(digest), b); err != nil {
			return fmt.Errorf("store what the cycle was rated with (%d changes of limit by leases): %w", len(b.Shifts),
				err)
		}
	}
	return nil
}

func (s *Session) loadBasis(ctx context.Context, digest string) (basis, error) {
	if digest == "" {
		return basis{}, nil
	}
	stored, err := bus.Last[basis](ctx, s.service.Bus, basisSubject(digest))
	if err == nil && stored.Data.digest() != digest {
		err = fmt.Errorf("the leases and image versions that it was rated with (%s) are missing", digest)
	}
	return stored.Data, err
}

// shiftsIn returns what leases do now to the account's limits in a span, in a fixed order.
func (state *accountState) shiftsIn(span timeline.Span) (shifts []shift) {
	for _, s := range state.terms.Of(state.book.Account).Shifts {
		if part := s.Span.Clip(span); !part.Empty() {
			shifts = append(shifts, shift{s.Resource, s.User, part.Start, part.End, s.Delta.String(), s.Lent})
		}
	}
	slices.SortFunc(shifts, func(a, b shift) int {
		return cmp.Or(cmp.Compare(a.StartMs, b.StartMs), cmp.Compare(a.EndMs, b.EndMs),
			strings.Compare(a.Resource, b.Resource), strings.Compare(a.User, b.User), strings.Compare(a.Delta, b.Delta))
	})
	return shifts
}

// pinsFor returns pins for the unpriced versions that the catalog or the registry knows by now.
func (state *accountState) pinsFor(unpriced []rating.Unpriced, pinned []pin) (pins []pin) {
	for _, u := range unpriced {
		image := state.terms.Catalog.Images[u.Image]
		if image == nil {
			continue
		}
		version, known := image.Versions[u.Version]
		next := pin{u.Image, u.Version, version.ReleasedMs, state.terms.Version}
		if known && !slices.Contains(pins, next) && !slices.Contains(pinned, next) {
			pins = append(pins, next)
		}
	}
	return pins
}

// termsOn returns the account's terms under an edition and a basis, and nothing else.
func (state *accountState) termsOn(ctx context.Context, edition terms.Edition, b basis) (margin.Terms, error) {
	c, err := state.catalog(ctx, edition)
	if err != nil {
		return margin.Terms{}, err
	}
	if len(b.Pins) > 0 {
		c = c.WithVersions() // a copy, with images of its own
	}
	for _, p := range b.Pins {
		image := c.Images[p.Image]
		if image == nil {
			later, err := state.catalog(ctx, terms.Edition{Catalog: p.Catalog})
			if err != nil {
				return margin.Terms{}, err
			}
			image = &catalog.Image{Name: p.Image, Pricing: later.Images[p.Image].Pricing}
		}
		versions := map[string]catalog.Version{p.Version: {Image: p.Image, Name: p.Version, ReleasedMs: p.ReleasedMs}}
		maps.Copy(versions, image.Versions)
		image.Versions, c.Images[p.Image] = versions, image
	}
	terms := margin.NewTerms(c, state.book.Account)
	for _, s := range b.Shifts {
		delta, err := exact.ParseQuantity(s.Delta)
		if err != nil {
			return terms, err
		}
		// A lease was made on the steps of its day's catalog, which may have been finer.
		span := timeline.Span{Start: timeline.Floor(s.StartMs, c.StepMs), End: timeline.Floor(s.EndMs, c.StepMs)}
		if !span.Empty() {
			terms.Shifts = append(terms.Shifts,
				margin.Shift{Resource: s.Resource, User: s.User, Span: span, Delta: delta, Lent: s.Lent})
		}
	}
	return terms, nil
}
