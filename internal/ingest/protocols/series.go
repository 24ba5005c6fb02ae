package protocols

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// maxLabels bounds the labels of one series.
const maxLabels = 512

type label struct{ name, value string }

// series is one metric's stream of samples, in either protocol.
type series struct {
	name   string
	labels []label
	// kinds are the kinds of resource that the series can feed. nature describes the series in an error message.
	kinds  []catalog.Kind
	nature string
}

type sample struct {
	timeMs   int64
	quantity string
	// stale marks the end of the series.
	stale bool
	// interval is a delta's start and end time, which becomes part of the record's id.
	interval string
}

// decimal formats a float as the shortest decimal that reads back the same. NaN and infinities are refused later.
func decimal(value float64) string {
	if value == 0 || math.Abs(value) > 1e-6 && math.Abs(value) < 1e21 {
		return strconv.FormatFloat(value, 'f', -1, 64)
	}
	return strconv.FormatFloat(value, 'g', -1, 64)
}

// value returns a label's value. If a name is repeated, the last one wins.
func (s *series) value(name string) string {
	for _, l := range slices.Backward(s.labels) {
		if l.name == name {
			return l.value
		}
	}
	return ""
}

func (s *series) from(origin catalog.Origin) string {
	if origin.Label == "" {
		return origin.Value
	}
	return s.value(origin.Label)
}

func (m *Mapper) meterSeries(s *series, samples []sample, sink Sink) {
	mapped := false
	for _, resource := range m.metrics[s.name] {
		mapping := resource.Metric
		differs := func(match timeline.Match) bool { return s.value(match.Field) != match.Value }
		if slices.ContainsFunc(mapping.Match, differs) {
			continue
		}
		mapped = true
		template, unfit := s.record(resource)
		for _, sample := range samples {
			record := template
			err := unfit
			record.TimeMs = sample.timeMs
			record.Quantity = sample.quantity
			switch {
			case sample.stale && resource.Kind != catalog.Level:
				continue
			case sample.stale:
				record.Quantity = "0"
			case resource.Kind == catalog.Amount:
				record.ID = fingerprint([]label{{record.User, record.Instance}, {s.name, sample.interval}})
			}
			if err == nil {
				err = sink.Add(&record)
			}
			if err != nil {
				sink.Refuse(fmt.Sprintf("%s of instance %.64q", s.name, s.from(mapping.Instance)), err)
			}
		}
	}
	if !mapped {
		sink.Unmapped(len(samples))
	}
}

// record returns the fields that all of a series' records for a resource have in common.
func (s *series) record(resource *catalog.Resource) (usage.Record, error) {
	mapping := resource.Metric
	record := usage.Record{
		Account: s.from(mapping.Account), Resource: resource.Name, Unit: mapping.Unit,
		Cloud: s.from(mapping.Cloud), User: s.from(mapping.User), Instance: s.from(mapping.Instance),
	}
	switch {
	case !slices.Contains(s.kinds, resource.Kind):
		return record, fmt.Errorf("%s can't feed %q, which is of kind %s", s.nature, resource.Name, resource.Kind)
	case len(s.labels) > maxLabels:
		return record, fmt.Errorf("more than %d labels", maxLabels)
	case record.Account == "":
		return record, fmt.Errorf("the label %q, which names the account, is missing", mapping.Account.Label)
	}
	for name, origin := range mapping.Attributes {
		assign(&record, name, s.from(origin))
	}
	// Series that differ only in unmapped labels must add up, not replace one another. So
	// those labels are hashed into the instance.
	mapped := []string{mapping.Account.Label, mapping.Cloud.Label, mapping.User.Label, mapping.Instance.Label}
	others := slices.DeleteFunc(slices.Clone(s.labels), func(l label) bool {
		return l.value == "" || slices.Contains(mapped, l.name)
	})
	if len(others) > 0 {
		record.Instance += "#" + fingerprint(others)[:20]
	}
	return record, nil
}

func fingerprint(labels []label) string {
	slices.SortFunc(labels, func(a, b label) int {
		return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.value, b.value))
	})
	var text []byte
	for _, l := range labels {
		text = strconv.AppendQuoteToASCII(strconv.AppendQuoteToASCII(text, l.name), l.value)
	}
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:16])
}
