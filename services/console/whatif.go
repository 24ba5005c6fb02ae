package console

import (
	"cmp"
	"math/big"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

const (
	simulationTimeout = 10 * time.Minute
	mostComparisons   = 100
)

type whatIfPage struct {
	Source, From, To string
	Problems         []string
	// Ran is set once there is a result, even an empty one.
	Ran bool
	// Changed holds the largest of the ChangedCount changes.
	Changed                 []invoicing.Comparison
	ChangedCount, Unchanged int
	Totals                  []currencyTotal
}

type currencyTotal struct {
	Currency string
	invoicing.Figures
}

func (c *console) whatIf(v *pageRequest) error {
	if !v.Admin() {
		return errAdminOnly
	}
	var p whatIfPage
	if version := c.Terms.Current().Version; version > 0 {
		_, source, err := c.Terms.CatalogSource(v.ctx, version)
		if err != nil {
			return err
		}
		p.Source = string(source)
	}
	return render(v, "what-if", "What if", p)
}

func (c *console) simulate(v *pageRequest) error {
	if !v.Admin() {
		return errAdminOnly
	}
	v.request.Body = http.MaxBytesReader(v.w, v.request.Body, httpapi.MaxBodyBytes)
	if err := v.request.ParseForm(); err != nil {
		return errs.Invalid("the form, which may be up to %d MiB, can't be read: %w",
			httpapi.MaxBodyBytes>>20,
			err,
		)
	}
	form := v.request.PostForm
	p := whatIfPage{Source: form.Get("catalog"), From: form.Get("from"), To: form.Get("to")}
	// Whatever goes wrong is shown beside the text, so that the edits are not lost.
	if comparisons, err := c.compare(v, p); err != nil {
		p.Problems = first(strings.Split(err.Error(), "\n"), mostComparisons)
	} else {
		p.show(comparisons)
	}
	return render(v, "what-if", "What if", p)
}

func (c *console) compare(v *pageRequest, p whatIfPage) ([]invoicing.Comparison, error) {
	select {
	case c.simulating <- struct{}{}:
		defer func() { <-c.simulating }()
	default:
		return nil, errs.Conflict("another comparison is running: try again when it has finished")
	}
	next, err := c.Terms.Parse(v.ctx, "catalog.yaml", []byte(p.Source))
	if err != nil {
		return nil, err
	}
	return c.Invoicing.NewSession(v.ctx).
		Simulate(v.ctx, next, v.Account, httpapi.Range{From: p.From, To: p.To}.On)
}

func (p *whatIfPage) show(comparisons []invoicing.Comparison) {
	for _, c := range comparisons {
		if c.Error == "" && c.NewCurrency == "" {
			p.add(c)
		}
		c.Lines = slices.DeleteFunc(c.Lines, func(line invoicing.ComparedLine) bool {
			return !line.Change.Absent() && line.Change.Sign() == 0
		})
		if len(c.Lines) == 0 && c.Error == "" {
			p.Unchanged++
		} else {
			p.Changed = append(p.Changed, c)
		}
	}
	size := func(c invoicing.Comparison) *big.Rat { return new(big.Rat).Abs(c.Change.Rat()) }
	slices.SortStableFunc(p.Changed, func(a, b invoicing.Comparison) int {
		return cmp.Or(cmp.Compare(b.Error, a.Error), size(b).Cmp(size(a)))
	})
	p.Ran = true
	p.ChangedCount = len(p.Changed)
	p.Changed = first(p.Changed, mostComparisons)
}

func (p *whatIfPage) add(c invoicing.Comparison) {
	at := slices.IndexFunc(p.Totals, func(t currencyTotal) bool { return t.Currency == c.Currency })
	if at < 0 {
		p.Totals = append(p.Totals, currencyTotal{c.Currency, c.Figures})
		return
	}
	t := &p.Totals[at]
	t.Before = t.Before.Add(c.Before)
	t.After = t.After.Add(c.After)
	t.Change = t.Change.Add(c.Change)
}
