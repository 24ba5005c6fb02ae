package naive

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const dayMs = 24 * hourMs

// subscriber is one account's terms and usage.
type subscriber struct {
	terms Terms
	name  string
	Account
	stepMs int64
	zone   *time.Location
	uses   []Use
	// lending is whether capacity that the account has lent is taken off its limit.
	lending bool
	// Caches of results that are slow to compute.
	moments map[time.Time]int64
	dates   map[string]int64
	// anchored holds, by anchor, the subscribers that counting returns.
	anchored    map[string]*subscriber
	cycleStarts map[int]int64
	lastCycle   int
	sizes       map[label]int64
}

func (t Terms) subscriber(name string, uses []Use) *subscriber {
	account, ok := t.Accounts[name]
	if !ok {
		account = t.Accounts["*"]
	}
	s := &subscriber{
		terms: t, name: name, Account: account, stepMs: t.StepMs(), zone: must(time.LoadLocation(account.Timezone)),
		moments: map[time.Time]int64{}, cycleStarts: map[int]int64{}, sizes: map[label]int64{},
		dates: map[string]int64{}, anchored: map[string]*subscriber{},
	}
	for _, use := range uses {
		if use.Account == name {
			s.uses = append(s.uses, use)
		}
	}
	return s
}

// wall returns what the account's clock shows, written as a time in UTC.
func (s *subscriber) wall(atMs int64) time.Time {
	_, offset := time.UnixMilli(atMs).In(s.zone).Zone()
	return time.UnixMilli(atMs + int64(offset)*1000).UTC()
}

func parseWall(text string) time.Time {
	if len(text) == len(time.DateOnly) {
		text += "T00:00"
	}
	return must(time.Parse("2006-01-02T15:04:05"[:len(text)], text))
}

// moment converts a wall-clock time to a moment. It advances minute by minute until the
// clock reaches or skips that time.
func (s *subscriber) moment(wall time.Time) int64 {
	if at, ok := s.moments[wall]; ok {
		return at
	}
	const minuteMs = 60_000
	at := wall.UnixMilli() - dayMs
	for s.wall(at + minuteMs).Before(wall) {
		at += minuteMs
	}
	// Applying the offset from before the jump moves a skipped time forward by the gap.
	s.moments[wall] = at + wall.Sub(s.wall(at)).Milliseconds()
	if s.wall(at + minuteMs).Equal(wall) {
		s.moments[wall] = at + minuteMs
	}
	return s.moments[wall]
}

func (s *subscriber) date(text string, fallback int64) int64 {
	if text == "" {
		return fallback
	}
	if _, known := s.dates[text]; !known {
		s.dates[text] = s.moment(parseWall(text))
	}
	return s.dates[text]
}

// cycleStart and cycleOf go by the first plan and anchor. For an account with changes, call them on what counting
// returns.
func (s *subscriber) cycleStart(n int) int64 {
	if start, ok := s.cycleStarts[n]; ok {
		return start
	}
	anchor := parseWall(cmp.Or(s.Anchor, s.Start))
	cycle := cmp.Or(s.terms.Plans[s.Plan].Cycle, "month")
	wall := anchor.AddDate(0, 0, n*map[string]int{"day": 1, "week": 7}[cycle])
	if months := map[string]int{"month": 1, "quarter": 3, "year": 12}[cycle]; months > 0 {
		wall = anchor.AddDate(0, n*months, 0)
		if wall.Day() != anchor.Day() {
			wall = wall.AddDate(0, 0, -wall.Day())
		}
	}
	s.cycleStarts[n] = s.moment(wall)
	return s.cycleStarts[n]
}

func (s *subscriber) cycleOf(atMs int64) int {
	for atMs < s.cycleStart(s.lastCycle) {
		s.lastCycle--
	}
	for atMs >= s.cycleStart(s.lastCycle+1) {
		s.lastCycle++
	}
	return s.lastCycle
}

// label names a period: steps with the same label are in the same one.
type label struct {
	period       string
	major, minor int64
}

func (s *subscriber) label(period string, step int64) label {
	wallMs := s.wall(step).UnixMilli()
	switch period {
	case "", "cycle":
		return label{"cycle", s.cycleAt(step).startMs, 0}
	case "adaptive":
		return label{period, step, 0}
	case "day":
		return label{period, wallMs / dayMs, 0}
	case "week":
		year, week := s.wall(step).ISOWeek()
		return label{period, int64(year), int64(week)}
	}
	if count, ok := strings.CutSuffix(period, "d"); ok {
		first := s.wall(s.cycleAt(step).startMs).UnixMilli() / dayMs
		days := int64(must(strconv.Atoi(count)))
		return label{period, first + (wallMs/dayMs-first)/days*days, days}
	}
	if length := duration(period); length > hourMs {
		return label{period, wallMs / length, 0}
	}
	return label{period, wallMs / duration(period), wallMs - step}
}

// size counts the steps in the whole period that holds a step.
func (s *subscriber) size(period string, step int64) int64 {
	if cmp.Or(period, "cycle") == "cycle" {
		cycle := s.cycleAt(step)
		return (cycle.endMs - cycle.startMs) / s.stepMs
	}
	own := s.label(period, step)
	inside := func(at int64) bool { return s.label(period, at) == own }
	if strings.HasSuffix(period, "d") {
		// The days are whole even where a cycle's end cuts them off.
		inside = func(at int64) bool {
			day := s.wall(at).UnixMilli() / dayMs
			return own.major <= day && day < own.major+own.minor
		}
	}
	if s.sizes[own] == 0 {
		for inside(step - s.stepMs) {
			step -= s.stepMs
		}
		for ; inside(step); step += s.stepMs {
			s.sizes[own]++
		}
	}
	return s.sizes[own]
}

var weekdays = []string{"Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"}

func (s *subscriber) during(text string, step int64) bool {
	wall := s.wall(step)
	for field := range strings.FieldsSeq(text) {
		if strings.Contains(field, ":") && !inRange(field, wall.Format("15:04")) {
			return false
		}
		if !strings.Contains(field, ":") && !onDay(field, int(wall.Weekday())) {
			return false
		}
	}
	return true
}

func inRange(times, now string) bool {
	from, until, _ := strings.Cut(times, "-")
	if from < until {
		return from <= now && now < until
	}
	return from <= now || now < until
}

func onDay(days string, today int) bool {
	return slices.ContainsFunc(strings.Split(days, ","), func(item string) bool {
		first := slices.Index(weekdays, item[:3])
		last := slices.Index(weekdays, item[len(item)-3:])
		return (today-first+7)%7 <= (last-first+7)%7
	})
}

// steps lists the steps from one moment to another.
func (s *subscriber) steps(fromMs, toMs int64) []int64 {
	var steps []int64
	for step := fromMs; step < toMs; step += s.stepMs {
		steps = append(steps, step)
	}
	return steps
}

func (s *subscriber) keep(timing Timing, steps []int64) []int64 {
	from := s.date(timing.From, 0)
	until := s.date(timing.Until, 1<<62)
	return slices.DeleteFunc(slices.Clone(steps), func(step int64) bool {
		return step < from || step >= until || !s.during(timing.During, step)
	})
}

// group sorts steps into periods.
func (s *subscriber) group(period string, steps []int64) [][]int64 {
	var groups [][]int64
	places := map[label]int{}
	for _, step := range steps {
		key := s.label(period, step)
		if _, ok := places[key]; !ok {
			places[key] = len(groups)
			groups = append(groups, nil)
		}
		groups[places[key]] = append(groups[places[key]], step)
	}
	return groups
}
