package agent

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unique"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/sampling"
	"github.com/headroom-metering/headroom/services/agent/internal/collect"
)

const maxSeries = 200_000

// tracker decides which of one collector's readings become records. It does no I/O.
//
// A round is a call of begin, a call of take for each reading, and then a call of finish if all were read.
type tracker struct {
	sharp  int64
	series map[seriesKey]*series
	round  uint64
	// changed is set when a series comes or goes.
	changed bool
}

// seriesKey identifies a series. It interns the names that many series have in common, to save memory.
type seriesKey struct {
	account, resource, user unique.Handle[string]
	instance                string
}

// form is how a series is read. It is interned too.
type form struct {
	kind  collect.Kind
	unit  string
	noise exact.Quantity
}

type point struct {
	atMs  int64
	value exact.Int
}

type series struct {
	form       unique.Handle[form]
	attributes []usage.Attribute
	// round is the last round that had a reading, and taken is that reading.
	round uint64
	taken exact.Int
	// unknown is the last round in which it was there but had no usable value.
	// ambiguous is the last in which it had several readings that can't be added.
	unknown, ambiguous uint64
	// relabelled holds the attributes of that reading, if they are new.
	relabelled *[]usage.Attribute
	// read is the reading of the last finished round, and pushed the last one that was
	// reported. A time of 0 means none.
	read, pushed point
	// level is the level that was last reported. It is valid only if leveled is set.
	level   exact.Int
	leveled bool
}

func newTracker(sharp int64) *tracker { return &tracker{sharp: sharp, series: map[seriesKey]*series{}} }

func keyOf(r *usage.Record) seriesKey {
	return seriesKey{unique.Make(r.Account), unique.Make(r.Resource), unique.Make(r.User), r.Instance}
}

func (t *tracker) begin() { t.round++ }

// take notes a reading, or returns why it is left out. The round goes on either way.
func (t *tracker) take(r *collect.Reading) error {
	key := keyOf(&r.Record)
	err := r.Fault
	if err == nil && r.Value.Sign() < 0 {
		err = fmt.Errorf("%s is negative", r.Value)
	}
	if err == nil {
		err = t.add(key, r)
	}
	if s := t.series[key]; err != nil && s != nil {
		s.unknown = t.round
	}
	return err
}

func (t *tracker) add(key seriesKey, r *collect.Reading) error {
	f := form{r.Kind, r.Unit, r.Noise}
	s := t.series[key]
	switch {
	case s == nil && len(t.series) >= maxSeries:
		return fmt.Errorf("more than %d series", maxSeries)
	case s == nil:
		key.instance = strings.Clone(key.instance)
		s = &series{form: unique.Make(f)}
		t.series[key] = s
		t.changed = true
	case s.ambiguous == t.round, s.round == t.round && (r.Kind != collect.Level || s.form.Value() != f):
		// A sum of counters would drop when one of them disappears, and the drop would be billed as a restart.
		// So would a change in their order, if the first were kept.
		s.ambiguous = t.round
		s.round = 0
		return errors.New("another reading has the same instance, " +
			"and only levels in one unit can be added: name more labels in instance")
	case s.round == t.round:
		s.taken = s.taken.Add(r.Value.Int())
		return nil
	case s.form.Value() != f:
		s.form = unique.Make(f)
		s.read = point{}
		s.pushed = point{}
	}
	s.round = t.round
	s.taken = r.Value.Int()
	s.relabelled = nil
	if !slices.Equal(s.attributes, r.Attributes) {
		attributes := make([]usage.Attribute, len(r.Attributes))
		for i, a := range r.Attributes {
			attributes[i] = usage.Attribute{Name: a.Name, Value: strings.Clone(a.Value)}
		}
		s.relabelled = &attributes
	}
	return nil
}

// finish ends a round whose readings were taken at atMs, which must be later than the previous round. It reports
// the series of the accounts that are due, and any series that appeared, disappeared or changed sharply.
func (t *tracker) finish(atMs int64, due func(account string) bool, emit func(*usage.Record)) {
	r := reporter{sharp: t.sharp, emit: emit}
	for key, s := range t.series {
		r.series = s
		r.record = key.record(s.form.Value().unit)
		if s.round != t.round && s.unknown == t.round {
			continue // it has not ended, so it gets no 0
		}
		if s.round != t.round {
			r.vanish(atMs)
			delete(t.series, key)
			t.changed = true
			continue
		}
		now := point{atMs, s.taken}
		wanted := due(r.record.Account) || s.relabelled != nil || s.pushed.atMs == 0
		switch s.form.Value().kind {
		case collect.Rate:
			r.rate(now, wanted)
		case collect.Counter:
			r.counter(now, wanted)
		default:
			if wanted || r.isSharp(now.value) {
				r.report(now, now.value)
			}
		}
		s.read = now
	}
}

func (k seriesKey) record(unit string) usage.Record {
	return usage.Record{
		Account:  k.account.Value(),
		Resource: k.resource.Value(),
		User:     k.user.Value(),
		Instance: k.instance,
		Unit:     unit,
	}
}

// reporter makes the records of one series.
type reporter struct {
	*series
	sharp  int64
	record usage.Record
	emit   func(*usage.Record)
}

func (r *reporter) send(atMs int64, quantity exact.Int) {
	r.record.TimeMs = atMs
	r.record.Quantity = quantity.Decimal(exact.QuantityPlaces)
	r.record.Attributes = r.attributes
	r.emit(&r.record)
}

// report sends the quantity that holds from a reading on.
func (r *reporter) report(now point, quantity exact.Int) {
	if r.relabelled != nil {
		r.attributes = *r.relabelled
		r.relabelled = nil
	}
	r.send(now.atMs, quantity)
	r.pushed = now
	r.level = quantity
	r.leveled = r.form.Value().kind != collect.Counter
}

func (r *reporter) isSharp(level exact.Int) bool {
	return sampling.Sharp(r.level, level, r.form.Value().noise.Int(), r.sharp)
}

func (r *reporter) counter(now point, wanted bool) {
	restarted := now.value.Cmp(r.read.value) < 0
	if restarted {
		r.complete()
	}
	if wanted || restarted {
		r.report(now, now.value)
	}
}

// rate reports the latest rise per second, as a guess at what is to come. The
// next report restates that guess as the true mean, so the level's integral is the counter's rise.
func (r *reporter) rate(now point, wanted bool) {
	switch {
	case r.read.atMs == 0:
		r.pushed = now
	case now.value.Cmp(r.read.value) < 0:
		r.complete()
		r.report(now, exact.Int{})
	default:
		if latest := perSecond(r.read, now); wanted || !r.leveled || r.isSharp(latest) {
			r.restate(now)
			r.report(now, latest)
		}
	}
}

func perSecond(from, to point) exact.Int {
	return to.value.Sub(from.value).Mul(timeline.Second).DivRound(to.atMs - from.atMs)
}

// restate sends the mean rate between the last report and a reading.
func (r *reporter) restate(until point) {
	if mean := perSecond(r.pushed, until); !r.leveled || mean != r.level {
		r.send(r.pushed.atMs, mean)
	}
}

// complete reports a counter or a rate up to its last reading, before the series ends or restarts.
func (r *reporter) complete() {
	switch kind := r.form.Value().kind; {
	case kind == collect.Counter && r.read.atMs > r.pushed.atMs:
		r.send(r.read.atMs, r.read.value)
	case kind == collect.Rate && r.read.atMs != 0:
		if r.read.atMs > r.pushed.atMs {
			r.restate(r.read)
		}
		r.send(r.read.atMs, exact.Int{})
		r.leveled = false
	}
}

// vanish ends a series that has disappeared. A level gets a 0. A counter doesn't, because
// if it came back its whole value would count again.
func (r *reporter) vanish(atMs int64) {
	r.complete()
	if r.leveled {
		r.send(atMs, exact.Int{})
	}
}

// levels returns, as a batch, the series that would need a final 0.
func (t *tracker) levels() (batch []byte) {
	for key, s := range t.series {
		if f := s.form.Value(); f.kind != collect.Counter {
			record := key.record(f.unit)
			record.Attributes = s.attributes
			batch = usage.AppendBatch(batch, &record)
		}
	}
	return batch
}

// restore loads what levels returned before a restart, so that a series that disappeared
// in the meantime still gets its 0.
func (t *tracker) restore(batch []byte) error {
	var problem error
	err := usage.ReadBatch(batch, func(_ int, record *usage.Record, err error) {
		if err != nil {
			problem = err
			return
		}
		key := keyOf(record)
		key.instance = strings.Clone(key.instance)
		t.series[key] = &series{
			form:       unique.Make(form{kind: collect.Level, unit: record.Unit}),
			attributes: slices.Clone(record.Attributes),
			leveled:    true,
		}
	})
	return errors.Join(err, problem)
}
