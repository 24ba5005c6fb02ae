package catalog

import (
	"fmt"
	"maps"
	"math/big"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/formula"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Kind says how a resource's records become usage.
type Kind string

// The kinds, as the catalog spells them. Once metered, all but Level are amounts.
const (
	Level   Kind = "level"
	Amount  Kind = "amount"
	Counter Kind = "counter"
	Work    Kind = "work"
)

// Resource is something that is metered.
type Resource struct {
	Name string
	Kind Kind
	Unit string
	// HoldMs is how long a level with no end holds. Default 15m; 0 for other kinds.
	HoldMs int64
	// Formula is set for Work alone.
	Formula *formula.Formula
	// Units gives the size, in Unit, of other units that records may use.
	Units map[string]*big.Rat
	// Event and Metric are nil unless the resource is fed that way.
	Event  *EventMapping
	Metric *MetricMapping
}

var (
	amountScale = exact.Pow10(exact.QuantityPlaces)
	levelScale  = new(big.Int).Mul(amountScale, big.NewInt(timeline.Hour))
)

// Scale returns the timeline.Run value that equals one billed unit: a unit-hour of a
// level, or a unit of an amount. Callers must not change it.
func (r *Resource) Scale() *big.Int {
	if r.Kind == Level {
		return levelScale
	}
	return amountScale
}

// UsageUnit names what usage is counted in, such as "vCPU-hours" or "GB".
func (r *Resource) UsageUnit() string {
	if r.Kind == Level {
		return r.Unit + "-hours"
	}
	return r.Unit
}

// Convert parses a decimal that is given in unit, and converts it to the resource's own
// unit, rounding once. It accepts negative quantities.
func (r *Resource) Convert(quantity, unit string) (exact.Quantity, error) {
	if unit == "" || unit == r.Unit {
		return exact.ParseQuantity(quantity)
	}
	factor, ok := r.Units[unit]
	if !ok {
		factor, ok = builtinFactor(unit, r.Unit)
		if !ok {
			return exact.Quantity{}, fmt.Errorf(
				"unknown unit %.40q: resource %q is in %q, and its units table doesn't list that",
				unit, r.Name, r.Unit)
		}
	}
	value, err := exact.ParseDecimal(quantity)
	if err != nil {
		return exact.Quantity{}, err
	}
	return exact.NewQuantity(value.Mul(value, factor))
}

// Path addresses a value within JSON, by object keys and decimal array indexes. The path `$` is empty but not nil.
type Path []string

// EventMapping turns CloudEvents of one type into records.
type EventMapping struct {
	Type string
	// Value is nil if each event counts 1.
	Value Path
	// Attributes may also name the fields cloud, user and instance.
	Attributes map[string]Path
}

// MetricMapping turns Prometheus or OTLP samples into records.
type MetricMapping struct {
	Name string
	// Match keeps only the samples that have all these labels.
	Match []timeline.Match
	// These default to the labels account, cloud, user and instance.
	Account, Cloud, User, Instance Origin
	Attributes                     map[string]Origin
	// Ignore lists the labels that don't tell one series from another. It has those of
	// replicaLabels that nothing above names.
	Ignore []string
	// Unit is the samples' unit; empty means the resource's own.
	Unit string
}

// replicaLabels name the members of a Prometheus pair: the first for its Kubernetes operator, the second for Cortex
// and Mimir. Thanos's examples use "replica", which too often names a workload's replicas, and those must add up.
var replicaLabels = []string{"prometheus_replica", "__replica__"}

// uses reports whether a field or an attribute comes from a label.
func (m *MetricMapping) uses(label string) bool {
	origins := slices.AppendSeq([]Origin{m.Account, m.Cloud, m.User, m.Instance}, maps.Values(m.Attributes))
	return slices.Contains(origins, Origin{Label: label})
}

// Origin is where a field comes from: a label if one is named, or else a fixed value.
type Origin struct{ Label, Value string }
