// Package query reads usage out of the store: from step sums where they can
// answer, and from the records, which are the truth, where they can't.
package query

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// Records reads usage from the records that had arrived at one point in the
// stream, under one catalog. Its answers never change.
type Records struct {
	Store   *store.Store
	Catalog *catalog.Catalog
	// Through is the sequence of the last message that counts.
	Through uint64
	// Pruned, if set, says where retention has dropped an account's records. Queries there fail.
	Pruned func(account string) Pruned
}

// Resource returns a catalog's resource. One that has left the catalog is
// taken as an amount, so that its records are still accounted for.
func Resource(c *catalog.Catalog, name string) *catalog.Resource {
	if resource, known := c.Resources[name]; known {
		return resource
	}
	return &catalog.Resource{Name: name, Kind: catalog.Amount}
}

// ConfigHash identifies all that a resource's step sums depend on in a catalog.
func ConfigHash(c *catalog.Catalog, name string) uint64 {
	resource := Resource(c, name)
	text := fmt.Sprintf("%d %s %d", c.StepMs, resource.Kind, resource.HoldMs)
	if resource.Kind == catalog.Work {
		text += " " + resource.Formula.String()
		for _, input := range resource.Formula.Resources() {
			text += fmt.Sprintf(" %s %d", Resource(c, input).Kind, Resource(c, input).HoldMs)
		}
	}
	sum := sha256.Sum256([]byte(text))
	return binary.LittleEndian.Uint64(sum[:])
}

// Affected returns the span whose sums depend on the records of an extent.
func Affected(resource *catalog.Resource, extent store.Extent) timeline.Span {
	span := timeline.Span{Start: extent.FirstMs, End: extent.LastMs + 1}
	if resource.Kind == catalog.Level {
		span.End = max(extent.LastMs+resource.HoldMs, extent.EndMs)
	}
	return span
}

// Scope is what one pass over the records covers.
type Scope struct {
	Resource string
	Accounts []string
	Span     timeline.Span
	// Fields are read into each row's Fields.
	Fields []string
}

// Listener takes one account's part of a pass.
type Listener interface {
	aggregate.Sink
	// Label returns the label for a row's reading, or tally.Skip.
	Label(*aggregate.Row) int
	// Done follows the account's last reading.
	Done() error
}

// Resolve gives each account's listener, one account at a time, every reading
// that counts inside the scope's span. It may be given some from before it too.
func (r Records) Resolve(ctx context.Context, scope Scope, listen func(account string) Listener) error {
	if len(scope.Accounts) == 0 {
		return nil
	}
	pass := &pass{resource: Resource(r.Catalog, scope.Resource), listen: listen, waiting: map[string][]aggregate.Row{}}
	for _, account := range scope.Accounts {
		pass.waiting[account] = nil
	}
	selection := store.Selection{
		Resource: scope.Resource,
		Accounts: scope.Accounts,
		Span:     scope.Span,
		Through:  r.Through,
		Fields:   scope.Fields,
	}
	var err error
	switch pass.resource.Kind {
	case catalog.Level:
		selection.Span.Start -= pass.resource.HoldMs
		err = r.Store.HeldInto(ctx, selection, scope.Span.Start, pass.carry)
	case catalog.Counter:
		// Looking back a little finds most previous readings without a search of all history.
		selection.Span.Start -= aggregate.BlockMs
		err = r.Store.ReadBefore(ctx, selection, scope.Span.Start, pass.carry)
	case catalog.Work:
		err = r.workRows(ctx, scope, pass.carry)
	case catalog.Amount:
	}
	if err == nil && pass.resource.Kind != catalog.Work {
		err = r.Store.Scan(ctx, selection, pass.add)
	}
	for _, account := range scope.Accounts {
		if _, unseen := pass.waiting[account]; unseen && err == nil {
			err = pass.startAccount(account)
		}
	}
	if err != nil {
		return err
	}
	return pass.finish()
}

type pass struct {
	resource *catalog.Resource
	listen   func(account string) Listener
	// waiting holds the accounts not yet reached, each with its rows from before the scan.
	waiting map[string][]aggregate.Row

	account string
	// Listener is the present account's. Through it the pass is the resolver's one sink.
	Listener
	resolver *aggregate.Resolver
}

func (p *pass) carry(account string, row *aggregate.Row) error {
	kept := *row
	kept.Instance = strings.Clone(row.Instance)
	kept.Stream.Replica = strings.Clone(row.Stream.Replica)
	kept.Fields = slices.Clone(row.Fields)
	p.waiting[account] = append(p.waiting[account], kept)
	return nil
}

func (p *pass) add(account string, row *aggregate.Row) error {
	if p.Listener == nil || account != p.account {
		if err := p.startAccount(account); err != nil {
			return err
		}
	}
	p.resolver.Add(row, p.Label(row))
	return nil
}

func (p *pass) startAccount(account string) error {
	if err := p.finish(); err != nil {
		return err
	}
	if p.resolver == nil {
		p.resolver = aggregate.NewResolver(p.resource, p)
	}
	p.account, p.Listener = account, p.listen(account)
	for i := range p.waiting[account] {
		row := &p.waiting[account][i]
		p.resolver.Add(row, p.Label(row))
	}
	delete(p.waiting, account)
	return nil
}

func (p *pass) finish() error {
	if p.Listener == nil {
		return nil
	}
	p.resolver.Finish()
	return p.Done()
}

// GroupVisitor takes one account's answer to a query.
type GroupVisitor func(account string, groups []timeline.Group) error

// Query answers a query for each of some accounts, in steps of a given length from the span's start.
func (r Records) Query(
	ctx context.Context,
	accounts []string,
	query timeline.Query,
	stepMs int64,
	visit GroupVisitor,
) error {
	if err := r.checkNotPruned(accounts, query, false); err != nil {
		return err
	}
	scope := Scope{Resource: query.Resource, Accounts: accounts, Span: query.Span, Fields: slices.Clone(query.By)}
	for _, condition := range query.Where {
		scope.Fields = append(scope.Fields, condition.Field)
	}
	kind := Resource(r.Catalog, query.Resource).Kind
	return r.Resolve(ctx, scope, func(account string) Listener {
		return &groupListener{
			Groups:  aggregate.NewGroups(kind, query.Span, stepMs),
			query:   &query,
			account: account,
			visit:   visit,
		}
	})
}

// Source answers an account's queries from its records alone.
func (r Records) Source(ctx context.Context, account string) timeline.Source {
	return func(query timeline.Query) ([]timeline.Group, error) { return r.recordsOf(ctx, account, query) }
}

type groupListener struct {
	*aggregate.Groups
	query   *timeline.Query
	account string
	visit   GroupVisitor
}

func (g *groupListener) Label(row *aggregate.Row) int {
	split := len(g.query.By)
	for i, condition := range g.query.Where {
		if !condition.Holds(row.Fields[split+i]) {
			return aggregate.Skip
		}
	}
	return g.Of(row.Fields[:split]...)
}

func (g *groupListener) Done() error { return g.visit(g.account, g.Result()) }
