package naive

import (
	"cmp"
	"math/big"
	"slices"
)

func (s *subscriber) planAt(step int64) string {
	name := s.Plan
	for _, change := range s.Changes {
		if change.Plan != "" && step >= s.date(change.From, 0) {
			name = change.Plan
		}
	}
	return name
}

func (s *subscriber) limit(resource string, step int64) Limit {
	if own, ok := s.Limits[resource]; ok {
		return own
	}
	return s.terms.Plans[s.planAt(step)].Limits[resource]
}

func (l Limit) shares(by string) map[string]string {
	if by == "cloud" {
		return l.Clouds
	}
	return l.Users
}

// scheduled returns the limit with the first matching entry of its schedule laid over it.
func (s *subscriber) scheduled(resource string, step int64) Limit {
	limit := s.limit(resource, step)
	for _, entry := range limit.Schedule {
		if s.during(entry.During, step) {
			limit.Total = cmp.Or(entry.Total, limit.Total)
			if len(entry.Clouds) > 0 {
				limit.Clouds = entry.Clouds
			}
			if len(entry.Users) > 0 {
				limit.Users = entry.Users
			}
			break
		}
	}
	return limit
}

func (l Limit) figure(by, name string) *big.Rat {
	if by != "" {
		return number(cmp.Or(l.shares(by)[name], l.shares(by)["*"]))
	}
	if l.Total != "" {
		return number(l.Total)
	}
	for _, shares := range []map[string]string{l.Users, l.Clouds} {
		sum := zero()
		named := false
		for key, share := range shares {
			if key != "*" {
				sum = add(sum, number(share))
				named = true
			}
		}
		if named {
			return sum
		}
	}
	return zero()
}

func (s *subscriber) isLevel(resource string) bool {
	return s.terms.Resources[resource].Kind == "level"
}

func (s *subscriber) hours(steps int) *big.Rat { return big.NewRat(int64(steps)*s.stepMs, hourMs) }

func (s *subscriber) allowance(resource, by, name string, step int64) *big.Rat {
	limit := s.scheduled(resource, step)
	if s.isLevel(resource) {
		level := limit.figure(by, name)
		for _, lease := range s.terms.Leases {
			running := lease.Account == s.name && lease.Resource == resource && lease.StartMs <= step &&
				step < lease.EndMs
			if running && by == "" && (s.lending || number(lease.Delta).Sign() > 0) {
				level = add(level, number(lease.Delta))
			}
		}
		return mul(larger(level, zero()), s.hours(1))
	}
	return div(limit.figure(by, name), whole(s.size(limit.Per, step)))
}

// matching returns the uses of a resource that have all the given fields.
func (s *subscriber) matching(resource string, wheres ...Where) []Use {
	var uses []Use
	for _, use := range s.uses {
		keep := use.Resource == resource
		for _, where := range wheres {
			for field, values := range where {
				keep = keep && slices.Contains(values, use.Field(field))
			}
		}
		if keep {
			uses = append(uses, use)
		}
	}
	return uses
}

// mean turns a level's unit-hours into its mean, and leaves an amount alone.
func (s *subscriber) mean(resource string, sum *big.Rat, steps []int64) *big.Rat {
	if s.isLevel(resource) {
		return div(sum, s.hours(len(steps)))
	}
	return sum
}
