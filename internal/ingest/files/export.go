package files

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

// costResource is the resource of an export's rows.
const costResource = "cost"

// exportFormat is one kind of cloud bill.
type exportFormat struct {
	// title is for messages.
	title string
	// key reduces a header to what all its spellings share.
	key func(header string) string
	// recognise is given a test for whether there is any of some columns.
	recognise func(has func(names ...string) bool) bool
	describe  func(l *layout) export
	// alwaysBound is set if the first release knew the format. See bindExport.
	alwaysBound bool
}

// exportFormats are tried in order. FOCUS is first, since its exports keep some of their cloud's own columns.
var exportFormats = []*exportFormat{&focusFormat, &awsFormat, &oracleFormat, &googleFormat, &azureFormat}

// export says where one file's columns hold the parts of a bill.
type export struct {
	format *exportFormat

	time, account, cloud, instance source
	cost, currency, period         source
	// net gives what is billed, if that is more than the cost column. It may be nil.
	net *total
	// amortised gives the amortised cost. If it is nil, noAmortised says why.
	amortised   *total
	noAmortised string
	// details keeps the columns that a price might depend on. The other
	// costs and quantities differ on every row, and would only fill the store.
	details []attributeSource
	// tags are in order of precedence. tagKey, if set, takes a provider's prefix off a key.
	tags   []tagSource
	tagKey func(string) string
	// checkAccount, if set, judges the export's own account.
	checkAccount func(id string) (remark string, err error)
	// monthFirst is set if the provider writes dates as 03/31/2026.
	monthFirst bool
	// costOptional is set if a row may have no cost.
	costOptional bool
	// unnested lists the columns that hold one item of a list, whose other columns a query may have repeated.
	unnested []int
	// remark is an assumption that holds for every row.
	remark string
}

// recogniseExport returns nil if the headers are not those of a cloud's bill.
func (l *layout) recogniseExport() *export {
	// This runs for every request body, so most headers are turned away cheaply.
	if !slices.ContainsFunc(l.normalized, func(header string) bool { return strings.Contains(header, "cost") }) {
		return nil
	}
	for _, format := range exportFormats {
		l.setKeys(format.key)
		if format.recognise(l.has) {
			found := format.describe(l)
			found.format = format
			return &found
		}
	}
	return nil
}

func (l *layout) setKeys(key func(string) string) {
	l.key = key
	l.keys = make([]string, len(l.normalized))
	for i, header := range l.normalized {
		l.keys[i] = key(header)
	}
}

// has reports whether there is any of the named columns, in any spelling.
func (l *layout) has(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return l.column(name) >= 0 })
}

func (l *layout) column(name string) int { return slices.Index(l.keys, l.key(normalize(name))) }

// find returns the first of the named columns that is not empty. A dotted name may be a member of a nested column.
func (l *layout) find(names ...string) source {
	var found []source
	for _, name := range names {
		parent, path, dotted := strings.Cut(name, ".")
		if column := l.column(name); column >= 0 {
			found = append(found, columnSource(column))
		} else if dotted && l.has(parent) {
			found = append(found, memberSource(l.column(parent), path))
		}
	}
	return firstOf(found...)
}

// require is like find for a field, where two columns of one name would be ambiguous.
func (l *layout) require(names ...string) source {
	for _, name := range names {
		if column := l.column(name); column >= 0 && slices.Contains(l.keys[column+1:], l.keys[column]) {
			l.twice = name
		}
	}
	return l.find(names...)
}

// bindExport fills in whatever the flags left open.
//
// The first release knew only FOCUS, and read the other exports as plain tables, given enough flags. Such a
// file must keep its ids, which depend on the cloud, the instance and the quantity's header. So where the flags
// are enough, its fields and attributes are still bound by name, and the export only adds to them.
func (l *layout) bindExport(m *mapping) {
	e := l.export
	flagged := l.fields
	flaggedAttributes := l.attributes
	l.byName = !e.format.alwaysBound && l.fitsByName()
	if l.byName {
		l.bindByName()
		if len(l.measures) > 0 {
			l.fields[fieldResource] = source{} // Google has a struct of that name.
		}
	} else {
		l.repeated = cmp.Or(l.repeated, l.twice)
		l.checksAccount = e.checkAccount != nil && !flagged[fieldAccount].given
		l.supply(fieldTime, e.time)
		l.supply(fieldAccount, e.account)
		l.supply(fieldCloud, e.cloud)
		l.supply(fieldInstance, e.instance)
		l.supply(fieldResource, fixedSource(costResource))
		l.supply(fieldQuantity, e.cost)
	}
	if len(l.measures) == 0 {
		l.measureQuantity()
		if e.format.alwaysBound {
			l.measures[0].header = squeeze(l.measures[0].header)
		}
		// Azure has a column named Quantity, which is never the cost.
		if !flagged[fieldQuantity].given && (!l.byName || flagged[fieldResource].fixed.text == costResource) {
			l.measureCost(m.basis)
		} else if !flagged[fieldQuantity].given {
			l.caveat = fmt.Sprintf("this is %s, but with these flags its column Quantity is billed, not its cost; "+
				"it needs no flags", e.format.title)
		}
	}
	if !flagged[fieldUnit].given {
		l.bindCurrencies()
	}
	if flagged[fieldAccount].given && !l.fallbackAccount.given {
		l.fallbackAccount = e.account
	}
	isFlagged := func(name string) bool {
		return slices.ContainsFunc(flaggedAttributes, func(a attributeSource) bool { return a.name == name })
	}
	e.details = slices.DeleteFunc(e.details, func(a attributeSource) bool { return !a.from.given || isFlagged(a.name) })
	l.addsPeriod = !isFlagged(usage.BillingPeriodAttribute)
	l.addsTags = !slices.Contains(m.sets, pair{"tags", ""})
}

// supply gives a field its source, unless a flag has.
func (l *layout) supply(f field, from source) {
	if !l.fields[f].given {
		l.fields[f] = from
		l.matched += len(from.columns)
	}
}

// measureCost makes the row's one record its cost. The header stays, and so the id: a row
// that is sent as billed and then as amortised is still one row.
func (l *layout) measureCost(basis costBasis) {
	e := l.export
	m := &l.measures[0]
	m.quantity = e.cost
	m.total = e.net
	m.optional = e.costOptional
	m.isCost = true
	if basis == amortisedCost {
		m.total = e.amortised
	}
}

// checkBasis fails if the rows can't give the cost that was asked for.
func (l *layout) checkBasis(basis costBasis) error {
	switch {
	case basis != amortisedCost:
		return nil
	case l.export == nil:
		return errors.New("--cost amortised is for a cloud's bill, and this is not recognised as one")
	case l.export.amortised == nil:
		return fmt.Errorf("--cost amortised: this is %s, %s", l.export.format.title, l.export.noAmortised)
	case !l.measures[0].isCost:
		return errors.New("--cost amortised: with these flags the quantity is not the cost; leave them out")
	}
	return nil
}

// bindCurrencies makes the currency the unit of each sum of money, so that a row in another
// currency is refused instead of added. A column such as ConsumedQuantity has none.
func (l *layout) bindCurrencies() {
	for i := range l.measures {
		m := &l.measures[i]
		key := headerKey(m.header)
		switch {
		case !m.isCost && !isMoney(key):
		case !m.isCost && strings.Contains(key, "usd"):
			m.unit = fixedSource("USD")
		case !m.isCost && strings.Contains(key, "pricingcurrency"):
			m.unit = l.find("PricingCurrency", "x_PricingCurrency")
		default:
			m.inBillingCurrency = true
		}
	}
}

func isMoney(key string) bool {
	return strings.Contains(key, "cost") || strings.HasPrefix(key, "credit") || strings.HasSuffix(key, "fee") ||
		strings.HasSuffix(key, "discount") || strings.HasSuffix(key, "commitment")
}

// translated maps a column's values, in any letter case. A value that is not in the table gives other.
func translated(from source, table map[string]string, other string) source {
	return source{given: true, derive: func(cells []cell) cell {
		value, known := table[strings.ToLower(from.read(cells).text)]
		if !known {
			value = other
		}
		return cell{value, stringCell}
	}}
}

// The values of FOCUS's ChargeCategory, ChargeClass and PricingCategory.
const (
	categoryUsage      = "Usage"
	categoryPurchase   = "Purchase"
	categoryTax        = "Tax"
	categoryCredit     = "Credit"
	categoryAdjustment = "Adjustment"

	classCorrection = "Correction"

	pricingStandard  = "Standard"
	pricingDynamic   = "Dynamic"
	pricingCommitted = "Committed"
)
