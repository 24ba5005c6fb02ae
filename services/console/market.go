package console

import (
	"cmp"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/market/book"
	"github.com/headroom-metering/headroom/internal/market/bookstore"
	"github.com/headroom-metering/headroom/services/console/internal/chart"
)

const (
	bundlesPerPage = 6
	mostSettled    = 30
	mostLanes      = 8
	supplyColumns  = 144
)

type marketPage struct {
	Resources  []tab
	Supply     *supplyChart
	Stocks     []stockRow
	StockPager pager

	Leases, Offers         []bundle
	LeasePager, OfferPager pager
	Earnings               []bookstore.Earnings
	EarningsPager          pager
}

type supplyChart struct {
	chart.Stack
	Times []chart.Tick
	Names []string
	Unit  string
}

type stockRow struct {
	book.Stock
	Name, FreeNow, LentNow string
}

// bundle is an offer or a lease, as a timeline of who provides it.
type bundle struct {
	ID, State, Buyer, When, Price, Currency string
	Items                                   []book.Item
	Lanes                                   []lane
	// Hidden is how many more lanes there are.
	Hidden     int
	Start, End string
	// Now is where the present is, or 0 if it is outside.
	Now     chart.Percent
	Entries []book.Entry
}

type lane struct {
	Name, Most string
	Colour     int
	Path       string
}

func (c *console) market(v *pageRequest) error {
	var p marketPage
	stocks, err := c.marketStore.Supply(v.ctx, v.Account)
	if err != nil {
		return err
	}
	colours := c.supply(v, &p, stocks)
	leases, err := c.leases(v)
	if err != nil {
		return err
	}
	leases, p.LeasePager = paged(v, "leases", bundlesPerPage, leases)
	for _, lease := range leases {
		b := bundle{
			ID:       lease.ID,
			State:    string(lease.State),
			Buyer:    lease.Buyer,
			Price:    lease.Price.String(),
			Currency: lease.Currency,
			Entries:  first(lease.Entries, 2*mostLanes),
		}
		var lanes []provider
		for _, holding := range lease.Items {
			// A buyer sees what it holds, but not who lends it.
			b.Items = append(b.Items, holding.Item)
			if len(lease.Shares) == 0 {
				lanes = append(lanes, provider{"Delivered", holding.Resource, holding.Delivered})
			}
		}
		b.draw(v, lease.Interval, append(lanes, providers(lease.Shares)...), colours)
		p.Leases = append(p.Leases, b)
	}
	// As in the API, offers are for buyers and admins.
	if v.Admin() && v.Account == "" {
		offers, err := c.marketStore.Offers(v.ctx, "")
		if err != nil {
			return err
		}
		offers, p.OfferPager = paged(v, "offers", bundlesPerPage, offers)
		for _, offer := range offers {
			b := bundle{
				ID:       offer.ID,
				State:    "offered",
				Buyer:    offer.Buyer,
				Price:    offer.Price.String(),
				Currency: offer.Currency,
				Items:    offer.Items,
			}
			b.draw(v, offer.Interval, providers(offer.Shares), colours)
			p.Offers = append(p.Offers, b)
		}
	}
	earnings, err := c.marketStore.Earnings(v.ctx, v.Account)
	if err != nil {
		return err
	}
	p.Earnings, p.EarningsPager = paged(v, "earnings", 10, earnings)
	v.Refresh = 5
	return render(v, "market", "Market", p)
}

// leases returns those in the book and the last to be settled, newest first.
func (c *console) leases(v *pageRequest) ([]book.Lease, error) {
	leases, err := c.marketStore.Leases(v.ctx, v.Account)
	if err != nil {
		return nil, err
	}
	slices.Reverse(leases)
	settled, err := newest[book.Event](v.ctx, c.Bus, bookstore.Settlements(v.Account), 0, mostSettled)
	for _, stored := range settled {
		lease := stored.Data.Lease
		if lease != nil &&
			!slices.ContainsFunc(leases, func(l book.Lease) bool { return l.ID == lease.ID }) {
			leases = append(leases, *lease)
		}
	}
	return leases, err
}

func lenderName(l book.Lender) string {
	if l.User != "" {
		return l.Account + " / " + l.User
	}
	return l.Account
}

// supply draws what is free of one resource, and returns the lenders in the order of their colours.
func (c *console) supply(v *pageRequest, p *marketPage, stocks []book.Stock) []string {
	var names []string
	for _, stock := range stocks {
		names = append(names, stock.Resource)
	}
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	if len(names) == 0 {
		return nil
	}
	terms := c.Terms.Current().Catalog
	resource := names[max(0, slices.Index(names, v.Query("resource")))]
	for _, name := range names {
		p.Resources = append(p.Resources, tab{name, v.With("resource", name), name == resource})
	}
	stocks = slices.DeleteFunc(stocks, func(s book.Stock) bool { return s.Resource != resource })
	span := timeline.Span{Start: timeline.Ceil(v.nowMs, terms.StepMs), End: v.nowMs + terms.Market.HorizonMs}
	p.Supply = &supplyChart{Times: chart.TimeTicks(v.Clock, span)}
	if known := terms.Resources[resource]; known != nil {
		p.Supply.Unit = known.Unit
	}
	var layers []book.Profile
	for _, stock := range stocks {
		name := lenderName(stock.Lender)
		now := book.Time(span.Start)
		p.Stocks = append(p.Stocks, stockRow{stock, name, stock.Free.At(now).String(), stock.Lent.At(now).String()})
		if stock.Reserve || len(stock.Free) == 0 {
			continue
		}
		if len(layers) >= mostLayers-1 && !slices.Contains(p.Supply.Names, name) {
			name = "Others"
		}
		at := slices.Index(p.Supply.Names, name)
		if at < 0 {
			at = len(layers)
			layers = append(layers, nil)
			p.Supply.Names = append(p.Supply.Names, name)
		}
		layers[at] = layers[at].Plus(stock.Free)
	}
	p.Stocks, p.StockPager = paged(v, "stocks", 10, p.Stocks)
	columns := make([]chart.Column, supplyColumns)
	for i := range columns {
		edge := func(i int) int64 { return span.Start + span.Length()*int64(i)/supplyColumns }
		columns[i] = chart.Column{
			Span:  timeline.Span{Start: edge(i), End: edge(i + 1)},
			Total: new(big.Rat),
			Limit: new(big.Rat),
		}
		for _, layer := range layers {
			columns[i].Parts = append(columns[i].Parts, layer.At(book.Time(edge(i))).Exact().Rat())
		}
	}
	p.Supply.Stack = chart.NewStack(columns, span, false)
	return p.Supply.Names
}

type provider struct {
	name, resource string
	profile        book.Profile
}

func providers(shares []book.Share) (all []provider) {
	for _, share := range shares {
		name := cmp.Or(lenderName(share.Lender), "The broker")
		if share.Source == book.Pool {
			name = "Failover pool"
		}
		at := slices.IndexFunc(all, func(p provider) bool { return p.name == name && p.resource == share.Resource })
		if at < 0 {
			at = len(all)
			all = append(all, provider{name: name, resource: share.Resource})
		}
		all[at].profile = all[at].profile.Plus(book.Flat(share.Interval, share.Quantity))
	}
	return all
}

// draw gives each provider a lane, in which height is quantity.
func (b *bundle) draw(v *pageRequest, interval book.Interval, all []provider, colours []string) {
	span := interval.Span()
	b.When = v.Stretch(interval.Start.Time(), interval.End.Time())
	b.Start = v.Clock.Time(span.Start).Format("15:04")
	b.End = v.Clock.Time(span.End).Format("15:04")
	b.Hidden = max(0, len(all)-mostLanes)
	if span.Contains(v.nowMs) {
		b.Now = chart.Across(span, v.nowMs)
	}
	most := map[string]book.Quantity{}
	for _, p := range all {
		most[p.resource] = max(most[p.resource], p.profile.Highest(interval))
	}
	for _, p := range first(all, mostLanes) {
		l := lane{Name: p.name, Most: p.profile.Highest(interval).String(), Colour: slices.Index(colours, p.name)}
		if len(most) > 1 {
			l.Name += ", " + p.resource
		}
		if l.Colour < 0 {
			l.Colour = mostLayers - 1
		}
		var path chart.Path
		for _, piece := range p.profile {
			path.Box(chart.NewBand(span, piece.Span()),
				100-chart.Percent(max(5, 100*float64(piece.Quantity)/float64(most[p.resource]))), 100)
		}
		l.Path = path.String()
		b.Lanes = append(b.Lanes, l)
	}
}
