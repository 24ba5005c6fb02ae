package warning

import (
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Options say what an Inspector is looking at.
type Options struct {
	// Catalog needs only its resources. Its plans and accounts add the checks that depend on them.
	Catalog *catalog.Catalog
	// Files names the inputs by their numbers. It is empty for stored records.
	Files []string
	// Whole is set if the records are all that the catalog will bill.
	Whole bool
	// NowMs, unless 0, is a moment up to which running series should have reported.
	NowMs int64
	// Remember bounds the entries of each check's memory. Default: 500,000.
	Remember int
}

// Inspector gathers warnings. It is not safe for concurrent use.
type Inspector struct {
	options Options
	found   tally
	hash    hasher

	ids    sample[firstOfID]
	rows   sample[firstOfRow]
	series seriesCheck
	names  nameCheck
	wheres whereCheck
}

// NewInspector returns an Inspector that has seen nothing.
func NewInspector(options Options) *Inspector {
	if options.Remember == 0 {
		options.Remember = 500_000
	}
	in := &Inspector{
		options: options,
		found:   tally{},
		ids:     newSample[firstOfID](options.Remember),
		rows:    newSample[firstOfRow](options.Remember),
		series:  newSeriesCheck(options.Remember),
		names:   newNameCheck(options.Remember),
	}
	in.wheres = newWhereCheck(options.Catalog, &in.names)
	return in
}

// Add looks at a record, and keeps no reference to it. It ignores one that the server would refuse.
func (in *Inspector) Add(r *usage.Record, at Place) {
	resource := in.options.Catalog.Resources[r.Resource]
	quantity, err := exact.ParseQuantity(r.Quantity)
	if resource == nil || err != nil {
		return
	}
	if digest, _ := r.FileRow(); digest != "" {
		in.checkRow(r, quantity, digest, at)
	} else if r.ID != "" && in.repeatsID(r, quantity, at) {
		return // it doesn't count
	}
	if resource.Kind != catalog.Amount {
		in.addPoint(resource, r, quantity, at)
	}
	in.names.addRecord(r, at)
	in.wheres.add(r, at)
}

// AddAccount takes a name that the store has, for comparing with those of the records.
func (in *Inspector) AddAccount(name string) { in.names.know("account", name) }

// Warnings ends the inspection, and returns what it found by resource and kind.
func (in *Inspector) Warnings() []Warning {
	in.judgeSeries()
	in.judgeNames()
	in.judgeWheres()
	var all []Warning
	for _, w := range in.found {
		all = append(all, *w)
	}
	return Merge(all, nil)
}

// place returns FILE:LINE, or nothing for a record that is not in a file.
func (in *Inspector) place(at Place) string {
	if at.Line == 0 {
		return ""
	}
	return fmt.Sprintf("%s:%d", in.options.Files[at.Input], at.Line)
}

// placed puts a record's place, if it has one, before a text.
func (in *Inspector) placed(at Place, text string) string {
	if place := in.place(at); place != "" {
		return place + ": " + text
	}
	return text
}

// hasher hashes lists of values, alike in every run, so that the same input gives the same warnings.
type hasher struct{ buffer []byte }

func (h *hasher) of(texts ...string) uint64 {
	h.buffer = h.buffer[:0]
	for _, text := range texts {
		h.buffer = append(h.buffer, text...)
		h.buffer = append(h.buffer, 0xff) // no UTF-8 text holds it
	}
	return xxhash.Sum64(h.buffer)
}

// mix adds a number to a hash.
func mix(hash, number uint64) uint64 {
	hash = (hash ^ number) * 0x9e3779b97f4a7c15
	return hash ^ hash>>32
}

func (h *hasher) ofSeries(r *usage.Record) uint64 {
	return h.of(r.Account, r.Resource, r.Cloud, r.User, r.Instance)
}

func (h *hasher) ofQuantity(r *usage.Record, quantity exact.Quantity) uint64 {
	return mix(mix(h.of(r.Unit), quantity.Low), quantity.High)
}

// ofContent covers a record's quantity, and its attributes in any order.
func (h *hasher) ofContent(r *usage.Record, quantity exact.Quantity) uint64 {
	var attributes uint64
	for _, attribute := range r.Attributes {
		if attribute.Name != usage.BillingPeriodAttribute { // an export that format 1 stored lacks it
			attributes += h.of(attribute.Name, attribute.Value)
		}
	}
	return mix(h.ofQuantity(r, quantity), attributes)
}
