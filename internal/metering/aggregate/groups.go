package aggregate

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Skip labels a row that counts for nothing, though it still ends the level before it.
const Skip = -1

// Labels numbers lists of values, from 0, in the order that they are first seen.
type Labels struct {
	Values [][]string

	index map[string]int
	key   []byte
	last  int
}

// Of returns the number of values, which it copies if they are new.
func (l *Labels) Of(values ...string) int {
	if l.last < len(l.Values) && slices.Equal(l.Values[l.last], values) {
		return l.last
	}
	l.key = l.key[:0]
	for _, value := range values {
		l.key = append(binary.AppendUvarint(l.key, uint64(len(value))), value...)
	}
	label, known := l.index[string(l.key)]
	if !known {
		if l.index == nil {
			l.index = map[string]int{}
		}
		label = len(l.Values)
		l.index[string(l.key)] = label
		kept := make([]string, len(values))
		for i, value := range values {
			kept[i] = strings.Clone(value) // a row's text is a slice of a whole block
		}
		l.Values = append(l.Values, kept)
	}
	l.last = label
	return label
}

// Groups is a Sink that sums readings into steps, apart for each label.
type Groups struct {
	Discard
	Labels

	level   bool
	span    timeline.Span
	stepMs  int64
	summers []*Summer
}

// NewGroups returns an empty Groups, with steps as in NewSummer.
func NewGroups(kind catalog.Kind, span timeline.Span, stepMs int64) *Groups {
	return &Groups{level: kind == catalog.Level, span: span, stepMs: stepMs}
}

// Count implements Sink.
func (g *Groups) Count(reading *Reading) {
	if reading.Label == Skip {
		return
	}
	for len(g.summers) <= reading.Label {
		g.summers = append(g.summers, NewSummer(g.span, g.stepMs))
	}
	if g.level {
		g.summers[reading.Label].AddLevel(reading.Span, reading.Quantity)
	} else {
		g.summers[reading.Label].AddAmount(reading.Start, reading.Quantity)
	}
}

// Result returns the groups that have usage, sorted by their values.
func (g *Groups) Result() []timeline.Group {
	var groups []timeline.Group
	for label, summer := range g.summers {
		if steps := summer.Steps(); len(steps) > 0 {
			groups = append(groups, timeline.Group{Values: g.Values[label], Steps: steps})
		}
	}
	sortGroups(groups)
	return groups
}

func sortGroups(groups []timeline.Group) {
	slices.SortFunc(groups, func(a, b timeline.Group) int { return slices.Compare(a.Values, b.Values) })
}

// Regroup adds up the groups that agree on the values at some indexes.
func Regroup(groups []timeline.Group, keep []int) []timeline.Group {
	var labels Labels
	var members [][]timeline.Group
	values := make([]string, len(keep))
	for _, group := range groups {
		for i, at := range keep {
			values[i] = group.Values[at]
		}
		label := labels.Of(values...)
		if label == len(members) {
			members = append(members, nil)
		}
		members[label] = append(members[label], group)
	}
	var merged []timeline.Group
	for label, alike := range members {
		if steps := timeline.Total(alike); len(steps) > 0 {
			merged = append(merged, timeline.Group{Values: labels.Values[label], Steps: steps})
		}
	}
	sortGroups(merged)
	return merged
}
