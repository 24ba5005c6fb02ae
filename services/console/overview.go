package console

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/status"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/outbox"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const (
	accountsPerPage = 25
	// briefList is how many entries the overview shows in each of its side lists.
	briefList = 5
	// overviewTimeout is how long the overview waits for fresh values before it shows the cached ones.
	overviewTimeout = 250 * time.Millisecond
)

// dashboard holds the cached values that cover every account.
type dashboard struct {
	names      *cache[[]string]
	tightest   *cache[map[string]usageNow]
	firing     *cache[[]alert.Event]
	agents     *cache[[]checkin.Agent]
	revenue    *cache[[]ledger.Revenue]
	backlog    *cache[status.Backlog]
	status     *cache[status.Status]
	deliveries *cache[[]outbox.Delivery]
}

func newDashboard(ctx context.Context, b *deployment.Deployment) *dashboard {
	margins := &latestMargins{Bus: b.Bus, Terms: b.Terms, Now: b.Now, latest: map[store.Key]usageNow{}}
	return &dashboard{
		names:    newCache(ctx, 10*time.Second, b.Usage.Accounts),
		tightest: newCache(ctx, 2*time.Second, margins.tightest),
		firing: newCache(ctx, 2*time.Second, func(ctx context.Context) ([]alert.Event, error) {
			return firing(ctx, b.Bus, "")
		}),
		agents: newCache(ctx, 5*time.Second, func(ctx context.Context) ([]checkin.Agent, error) {
			return checkin.Agents(ctx, b.Bus)
		}),
		revenue: newCache(ctx, 5*time.Second, func(ctx context.Context) ([]ledger.Revenue, error) {
			return ledger.Revenues(ctx, b.Bus)
		}),
		backlog: newCache(ctx, 2*time.Second, b.Status.Backlog),
		status:  newCache(ctx, 15*time.Second, b.Status.Read),
		deliveries: newCache(ctx, 2*time.Second, func(ctx context.Context) ([]outbox.Delivery, error) {
			return outbox.List(ctx, b.Bus, "")
		}),
	}
}

type accountRow struct {
	Name, Plan string
	// Active is false, and Now empty, for an account with no recent usage.
	Active bool
	Now    usageNow
	Firing int
}

type overviewPage struct {
	HasCatalog, Ranked bool
	Accounts           []accountRow
	Pager              pager
	Total, Over        int

	Firing      cached[[]alert.Event]
	FiringCount int
	Agents      cached[[]checkin.Agent]
	Silent      []checkin.Agent
	SilentCount int
	Revenue     cached[[]ledger.Revenue]
	Backlog     cached[status.Backlog]
	Status      cached[status.Status]
	Rejections  []submit.Rejection
	// Problem is why some of the values are stale or missing.
	Problem error
}

func (c *console) overview(v *pageRequest) error {
	if !v.Admin() {
		redirect(v.w, v.request, v.Link("account"))
		return nil
	}
	waitCtx, cancel := context.WithTimeout(v.ctx, overviewTimeout)
	defer cancel()
	b := c.dashboard
	awaitNames := b.names.get(waitCtx)
	awaitTightest := b.tightest.get(waitCtx)
	firing := b.firing.get(waitCtx)
	agents := b.agents.get(waitCtx)
	revenue := b.revenue.get(waitCtx)
	backlog := b.backlog.get(waitCtx)
	status := b.status.get(waitCtx)

	names := awaitNames()
	tightest := awaitTightest()
	p := overviewPage{
		HasCatalog: c.Terms.Current().Version > 0, Ranked: names.Known && tightest.Known,
		Firing: firing(), Agents: agents(), Revenue: revenue(), Backlog: backlog(), Status: status(),
	}
	p.Revenue.Value = slices.SortedStableFunc(slices.Values(p.Revenue.Value), func(a, b ledger.Revenue) int {
		return b.Invoices - a.Invoices
	})
	c.rank(v, &p, names.Value, tightest.Value)
	p.FiringCount = len(p.Firing.Value)
	p.Firing.Value = first(p.Firing.Value, briefList)
	for _, agent := range p.Agents.Value {
		if agent.Silent(c.Now()) {
			p.Silent = append(p.Silent, agent)
		}
	}
	p.SilentCount = len(p.Silent)
	p.Silent = first(p.Silent, briefList)
	p.Status.Value.UnbilledUsage = first(p.Status.Value.UnbilledUsage, briefList)
	rejections, err := newest[submit.Rejection](v.ctx, c.Bus, bus.Rejected.Under(), 0, briefList)
	for _, stored := range rejections {
		p.Rejections = append(p.Rejections, stored.Data)
	}
	p.Problem = cmp.Or(err, names.Err, tightest.Err, p.Firing.Err, p.Agents.Err, p.Revenue.Err, p.Backlog.Err,
		p.Status.Err)
	if errors.Is(p.Problem, context.Canceled) {
		return p.Problem
	}
	v.Account = ""
	v.Clock = utc
	v.Refresh = 3
	return render(v, "overview", "Overview", p)
}

// rank fills in the page of accounts, nearest to a limit first.
func (c *console) rank(v *pageRequest, p *overviewPage, names []string, tightest map[string]usageNow) {
	type ranked struct {
		name     string
		nearness float64
	}
	var found []ranked
	add := func(name string, nearness float64) {
		p.Total++
		if nearness > 1 {
			p.Over++
		}
		if v.matches(name) {
			found = append(found, ranked{name, nearness})
		}
	}
	for name, s := range tightest {
		add(name, s.nearness)
	}
	for _, name := range names {
		if _, active := tightest[name]; !active {
			add(name, -2)
		}
	}
	slices.SortFunc(found, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(b.nearness, a.nearness), cmp.Compare(a.name, b.name))
	})
	found, p.Pager = paged(v, "page", accountsPerPage, found)
	alerts := map[string]int{}
	for _, event := range p.Firing.Value {
		alerts[event.Account]++
	}
	for _, entry := range found {
		row := accountRow{
			Name:   entry.name,
			Plan:   c.Terms.Current().Of(entry.name).Account.PlanAt(v.nowMs).Name,
			Firing: alerts[entry.name],
		}
		row.Now, row.Active = tightest[entry.name]
		p.Accounts = append(p.Accounts, row)
	}
}

func first[T any](all []T, most int) []T { return all[:min(len(all), most)] }
