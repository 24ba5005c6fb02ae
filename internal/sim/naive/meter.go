package naive

import (
	"cmp"
	"math/big"
	"slices"
	"time"
)

const hourMs = 3_600_000

// Record is a usage record, with its quantity in the resource's own unit.
type Record struct {
	// EndMs is 0 for no end.
	TimeMs, EndMs         int64
	Account, Resource     string
	Cloud, User, Instance string
	Quantity              string
	ID, Source            string
	Work                  string
	WorkClosed            bool
	Attributes            map[string]string
}

// Field returns a field or attribute by the name that `where` gives it.
func (r Record) Field(name string) string {
	switch name {
	case "cloud":
		return r.Cloud
	case "user":
		return r.User
	case "instance":
		return r.Instance
	case "source":
		return r.Source
	case "work":
		return r.Work
	}
	return r.Attributes[name]
}

// Use is what a record counts for: Value as a level from TimeMs to UntilMs, or as an amount at TimeMs.
type Use struct {
	Record
	Level   bool
	UntilMs int64
	Value   *big.Rat
}

// StepMs returns the resolution.
func (t Terms) StepMs() int64 { return duration(cmp.Or(t.Resolution, "1m")) }

func duration(text string) int64 { return must(time.ParseDuration(text)).Milliseconds() }

// Counted removes duplicates and superseded readings from records, which must be in order of arrival.
func (t Terms) Counted(records []Record) []Record {
	type reading struct {
		series [5]string
		timeMs int64
	}
	var counted []Record
	ids := map[[5]string]bool{}
	readings := map[reading]int{}
	for _, r := range records {
		id := [5]string{r.Account, r.Resource, r.Cloud, r.Source, r.ID}
		if r.ID != "" && ids[id] {
			continue
		}
		ids[id] = true
		if t.Resources[r.Resource].Kind == "level" || t.Resources[r.Resource].Kind == "counter" {
			if earlier, ok := readings[reading{r.series(), r.TimeMs}]; ok {
				counted[earlier] = r
				continue
			}
			readings[reading{r.series(), r.TimeMs}] = len(counted)
		}
		counted = append(counted, r)
	}
	return counted
}

func (r Record) series() [5]string {
	return [5]string{r.Account, r.Resource, r.Cloud, r.User, r.Instance}
}

// Meter turns records, in order of arrival, into usage, with that of closed units of work.
func (t Terms) Meter(records []Record) []Use {
	counted := t.Counted(records)
	slices.SortStableFunc(counted, func(a, b Record) int { return cmp.Compare(a.TimeMs, b.TimeMs) })
	uses := make([]Use, len(counted))
	latest := map[[5]string]*Use{}
	for i, r := range counted {
		use := Use{Record: r, Value: round(number(r.Quantity), 12)}
		previous := latest[r.series()]
		switch resource := t.Resources[r.Resource]; resource.Kind {
		case "level":
			use.Level = true
			use.UntilMs = cmp.Or(r.EndMs, r.TimeMs+duration(cmp.Or(resource.Hold, "15m")))
			if previous != nil {
				previous.UntilMs = min(previous.UntilMs, r.TimeMs)
			}
		case "counter":
			if previous == nil {
				use.Value = zero()
			} else if rise := sub(use.Value, round(number(previous.Quantity), 12)); rise.Sign() >= 0 {
				use.Value = rise
			}
		}
		uses[i] = use
		latest[r.series()] = &uses[i]
	}
	return append(uses, t.work(uses)...)
}

func (t Terms) work(uses []Use) []Use {
	units := map[string][]Use{}
	for _, use := range uses {
		if use.Work != "" {
			units[use.Account+"\x00"+use.Work] = append(units[use.Account+"\x00"+use.Work], use)
		}
	}
	var results []Use
	for _, key := range sorted(units) {
		closers := slices.DeleteFunc(slices.Clone(units[key]), func(use Use) bool { return !use.WorkClosed })
		if len(closers) == 0 {
			continue
		}
		closer := slices.MinFunc(closers, func(a, b Use) int { return cmp.Compare(a.closingMs(), b.closingMs()) })
		for _, name := range sorted(t.Resources) {
			if resource := t.Resources[name]; resource.Kind == "work" {
				sum := zero()
				for _, use := range units[key] {
					sum = add(sum, mul(number(resource.Formula[use.Resource]), use.through(closer.closingMs())))
				}
				results = append(results, Use{Value: round(sum, 12), Record: Record{
					TimeMs:   closer.closingMs(),
					Account:  closer.Account,
					Resource: name,
					Cloud:    closer.Cloud,
					User:     closer.User,
					Work:     closer.Work,
				}})
			}
		}
	}
	return results
}

func (r Record) closingMs() int64 { return cmp.Or(r.EndMs, r.TimeMs) }

// through returns the usage up to and including a moment.
func (u Use) through(atMs int64) *big.Rat {
	switch {
	case u.TimeMs > atMs:
		return zero()
	case u.Level:
		return mul(u.Value, big.NewRat(min(u.UntilMs, atMs)-u.TimeMs, hourMs))
	}
	return u.Value
}

// Steps is usage by the start of each step, in unit-hours of a level or units of an amount.
type Steps map[int64]*big.Rat

func (s Steps) at(step int64) *big.Rat { return cmp.Or(s[step], zero()) }

// Steps sums uses step by step.
func (t Terms) Steps(uses []Use) Steps {
	steps := Steps{}
	stepMs := t.StepMs()
	for _, use := range uses {
		step := use.TimeMs - use.TimeMs%stepMs
		if !use.Level {
			steps[step] = add(steps.at(step), use.Value)
		}
		for ; use.Level && step < use.UntilMs; step += stepMs {
			heldMs := min(step+stepMs, use.UntilMs) - max(step, use.TimeMs)
			steps[step] = add(steps.at(step), mul(use.Value, big.NewRat(heldMs, hourMs)))
		}
	}
	return steps
}
