package book

import (
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// history gives a level to each hour of the two days before 13:00, which is hour 48.
func history(level func(hour int) Quantity) (p Profile) {
	for hour := range 48 {
		start := at("13:00").Add(int64(hour-48) * timeline.Hour)
		p = p.with(Interval{start, start.Add(timeline.Hour)}, level(hour)*One)
	}
	return p
}

func steady(units Quantity) Profile { return history(func(int) Quantity { return units }) }

func estimated(account string, use Use) (lines []string) {
	w := world("", "a: {plan: p, start: 2026-01-01, "+account+"}")
	for _, e := range Estimates(w.Catalog, must(w.account("a")), w.Catalog.Resources["vcpu"], use, w.Now) {
		lines = append(lines, strings.TrimSpace(e.User+" "+describe(e.Spare)+e.Reason))
	}
	return lines
}

func TestEstimates(t *testing.T) {
	const half, all = "market: [{resource: vcpu}]", "market: [{resource: vcpu, share: 100}]"
	yesterday := func(clock string, lengthMs int64) Interval {
		return Interval{at(clock).Add(-timeline.Day), at(clock).Add(lengthMs - timeline.Day)}
	}
	earlier := Interval{at("19:00").Add(-2 * timeline.Day), at("19:01").Add(-2 * timeline.Day)}
	for name, c := range map[string]struct {
		account string
		used    Profile
		want    string
	}{
		"half of 20 unused for two days": {half, steady(80), "10@13:00-01:00"},
		"one minute's burst counts": {
			all, steady(80).Plus(Flat(earlier, 15*One)), "20@13:00-17:00 5@17:00-22:00 20@22:00-01:00",
		},
		"busy evenings": {all, history(func(hour int) Quantity {
			if hour%24 == 7 {
				return 100
			}
			return 40
		}), "60@13:00-18:00 60@23:00-01:00"},
		"a rise goes on": {
			all, history(func(hour int) Quantity { return Quantity(50 + hour/24*10) }), "30@13:00-01:00",
		},
		"a fall is not counted on": {
			all, history(func(hour int) Quantity { return Quantity(60 - hour/24*10) }), "40@13:00-01:00",
		},
		"a scheduled limit": {
			all + `, limits: {vcpu: {total: 100, schedule: [{during: "Wed 20:00-22:00", total: 85}]}}`, steady(80),
			"20@13:00-20:00 5@20:00-22:00 20@22:00-01:00",
		},
		"a limit it never had": {
			all + `, limits: {vcpu: {total: 100, schedule: [{during: "Wed 20:00-22:00", total: 400}]}}`, steady(80),
			"20@13:00-01:00",
		},
		"the subscription's end": {all + ", end: 2026-03-04T15:00", steady(80), "20@13:00-15:00"},
		"no records":             {all, nil, "no usage was reported for the last step"},
		"records that stopped": {
			all, steady(80).outside(between("12:59", "13:00")), "no usage was reported for the last step",
		},
		"a short history": {
			all, steady(80).Within(between("00:00", "13:00")), "too much of the look-back has no records",
		},
		"a gap is not idle time": {
			all, steady(80).outside(yesterday("19:00", timeline.Hour)), "20@13:00-17:00 20@22:00-01:00",
		},
		"a small gap lowers it": {
			all, steady(80).outside(yesterday("19:00", 6*timeline.Minute)),
			"20@13:00-17:00 19.8@17:00-22:00 20@22:00-01:00",
		},
		"at its limit, or even above": {all, steady(120), "its recent peaks leave no headroom"},
	} {
		t.Run(name, func(t *testing.T) { expect(t, estimated(c.account, Use{Total: c.used}), c.want) })
	}
}

func TestUsersTogetherOfferNoMoreThanTheirAccountCanSpare(t *testing.T) {
	use := Use{Total: steady(70), Users: map[string]Profile{"east": steady(35), "west": steady(35)}}
	expect(t,
		estimated("market: [{resource: vcpu, user: east, share: 100}, {resource: vcpu, user: west, share: 100}]", use),
		"east 25@13:00-01:00", "west 5@13:00-01:00")
}
