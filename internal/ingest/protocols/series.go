package protocols

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// maxLabels bounds the labels of one series.
const maxLabels = 512

var errHistogram = errors.New("histograms and summaries can't be metered")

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
	// startNs is when a counter started, or 0 if that isn't known. ageNs is how long before the sample that was.
	startNs uint64
	ageNs   int64
}

// startedAt notes the start of the counter that was read at a time.
func (s *sample) startedAt(startNs, timeNs uint64) {
	s.startNs = min(startNs, math.MaxInt64)
	s.ageNs = int64(min(timeNs, math.MaxInt64)) - int64(s.startNs)
}

// fromZero reports whether all of this reading is usage, should it be the counter's first. An older counter may
// have been billed elsewhere, and a start at the very time of the sample means that the sender doesn't know it.
func (s *sample) fromZero() bool {
	return s.startNs != 0 && s.ageNs > 0 && s.ageNs <= time.Hour.Nanoseconds()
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

// meterSeries returns how many of the samples some resource refused.
func (m *Mapper) meterSeries(s *series, samples []sample, sink Sink) (refused int) {
	mapped := false
	var failed map[int]bool
	for _, resource := range m.metrics[s.name] {
		if !s.matches(resource.Metric) {
			continue
		}
		mapped = true
		template, unfit := s.template(resource)
		for i := range samples {
			if samples[i].stale && resource.Kind != catalog.Level {
				continue
			}
			err := unfit
			if err == nil {
				record := s.record(&template, resource.Kind, &samples[i])
				err = sink.Add(&record)
			}
			if err == nil {
				continue
			}
			sink.Refuse(fmt.Sprintf("%s of instance %.64q", s.name, s.from(resource.Metric.Instance)), err)
			if failed == nil {
				failed = map[int]bool{}
			}
			failed[i] = true
		}
	}
	if !mapped {
		sink.Unmapped(len(samples))
	}
	return len(failed)
}

func (s *series) matches(mapping *catalog.MetricMapping) bool {
	differs := func(match timeline.Match) bool { return s.value(match.Field) != match.Value }
	return !slices.ContainsFunc(mapping.Match, differs)
}

// refuseHistograms takes a series' points that are no plain numbers, and returns how many it refused.
func (m *Mapper) refuseHistograms(s *series, count int, sink Sink) int {
	if count == 0 {
		return 0
	}
	if !slices.ContainsFunc(m.metrics[s.name], func(r *catalog.Resource) bool { return s.matches(r.Metric) }) {
		sink.Unmapped(count)
		return 0
	}
	for range count {
		sink.Refuse(s.name, errHistogram)
	}
	return count
}

// template has what all of a series' records for a resource have in common.
type template struct {
	usage.Record
	// replica is the instance with every label in it, if the record's leaves some out.
	replica string
}

func (s *series) template(resource *catalog.Resource) (template, error) {
	mapping := resource.Metric
	t := template{Record: usage.Record{
		Account: s.from(mapping.Account), Resource: resource.Name, Unit: mapping.Unit,
		Cloud: s.from(mapping.Cloud), User: s.from(mapping.User),
	}}
	switch {
	case !slices.Contains(s.kinds, resource.Kind):
		return t, fmt.Errorf("%s can't feed %q, which is of kind %s", s.nature, resource.Name, resource.Kind)
	case len(s.labels) > maxLabels:
		return t, fmt.Errorf("more than %d labels", maxLabels)
	case t.Account == "":
		return t, fmt.Errorf("the label %q, which names the account, is missing", mapping.Account.Label)
	}
	t.Instance = s.from(mapping.Instance)
	for name, origin := range mapping.Attributes {
		assign(&t.Record, name, s.from(origin))
	}
	// Series that differ only in unmapped labels must add up, not replace one another. So
	// those labels are hashed into the instance.
	mapped := []string{mapping.Account.Label, mapping.Cloud.Label, mapping.User.Label, mapping.Instance.Label}
	others := slices.DeleteFunc(slices.Clone(s.labels), func(l label) bool {
		return l.value == "" || slices.Contains(mapped, l.name)
	})
	ignored := func(l label) bool { return slices.Contains(mapping.Ignore, l.name) }
	if slices.ContainsFunc(others, ignored) {
		t.replica = t.Instance + suffix(others)
		others = slices.DeleteFunc(others, ignored)
	}
	t.Instance += suffix(others)
	return t, nil
}

func suffix(labels []label) string {
	if len(labels) == 0 {
		return ""
	}
	return "#" + fingerprint(labels)[:20]
}

func (s *series) record(t *template, kind catalog.Kind, sample *sample) usage.Record {
	record := t.Record
	record.TimeMs = sample.timeMs
	record.Quantity = sample.quantity
	stream := usage.Stream{Replica: t.replica}
	switch {
	case kind == catalog.Amount:
		// The id has every label in it, so that a retry is known as one whichever are left out by then.
		record.ID = fingerprint([]label{{t.User, cmp.Or(t.replica, t.Instance)}, {s.name, sample.interval}})
		return record
	case sample.stale:
		record.Quantity = "0"
	case kind == catalog.Counter:
		stream.StartNs = sample.startNs
		stream.FromZero = sample.fromZero()
	}
	record.Source = stream.Source()
	return record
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
