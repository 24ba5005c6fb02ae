package rating

import (
	"math/big"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/margin"
)

// Summary is an account's use of one resource over a span, for people to read.
type Summary struct {
	Resource string `json:"resource"`
	// Unit is that of Usage, Allowance, Margin and Overage.
	Unit string `json:"unit"`
	// Limited is false if the plan has no limit on the resource. Bursts are then not counted.
	Limited   bool   `json:"limited"`
	Usage     string `json:"usage"`
	Allowance string `json:"allowance"`
	Margin    string `json:"margin"`
	// Peak is the busiest step's mean level, or its amount.
	Peak   string `json:"peak"`
	Bursts int    `json:"bursts"`
	// Overage is the sum of the bursts' margins, and OverMs their length.
	Overage string `json:"overage"`
	OverMs  int64  `json:"over_ms"`
	// Largest is the burst with the most overage.
	Largest *Burst `json:"largest_burst,omitempty"`
}

// Burst is an unbroken run of over-limit steps.
type Burst struct {
	Start   time.Time `json:"start"`
	End     time.Time `json:"end"`
	Overage string    `json:"overage"`
}

// Summarize covers those of the named resources that have a limit or usage in span, which is whole steps.
func Summarize(terms margin.Terms, span timeline.Span, source timeline.Source, resources []string) ([]Summary, error) {
	summaries := []Summary{}
	limited := terms.Account.LimitedResources(span)
	for _, name := range resources {
		resource, err := terms.Catalog.Resource(name)
		if err != nil {
			return nil, err
		}
		groups, err := timeline.Cached(source)(timeline.Query{Resource: name, Span: span})
		if err != nil {
			return nil, err
		}
		gauge := terms.Gauge(resource, catalog.Scope{}, span, timeline.Total(groups))
		if hasLimit := slices.Contains(limited, name); hasLimit || len(gauge.Usage) > 0 {
			summaries = append(summaries, summarize(gauge, span, hasLimit))
		}
	}
	return summaries, nil
}

func summarize(gauge margin.Gauge, span timeline.Span, limited bool) Summary {
	balance := gauge.Balance(span)
	s := Summary{
		Resource:  gauge.Resource.Name,
		Unit:      gauge.Resource.UsageUnit(),
		Limited:   limited,
		Peak:      exact.Shown(gauge.Peak(span)),
		Usage:     exact.Shown(balance.Usage),
		Allowance: exact.Shown(balance.Allowance),
		Margin:    exact.Shown(balance.Margin),
	}
	var bursts []margin.Burst
	if limited {
		bursts = gauge.Bursts(span)
	}
	overage := new(big.Rat)
	for _, burst := range bursts {
		overage.Add(overage, burst.Overage)
		s.OverMs += burst.Length()
	}
	s.Bursts = len(bursts)
	s.Overage = exact.Shown(overage)
	if len(bursts) > 0 {
		largest := slices.MaxFunc(bursts, func(a, b margin.Burst) int { return a.Overage.Cmp(b.Overage) })
		s.Largest = &Burst{timeline.Time(largest.Start), timeline.Time(largest.End), exact.Shown(largest.Overage)}
	}
	return s
}
