package naive

import (
	"cmp"
	"math/big"
	"slices"
	"strings"
)

// scopes returns the clouds or users that a charge covers in a cycle, or just "".
func (s *subscriber) scopes(c Charge, cycle []int64, planStep int64) []string {
	if c.By == "" {
		return []string{""}
	}
	names := map[string]bool{}
	if limit := s.limit(c.Resource, planStep); c.Limit == "" {
		for _, entry := range append([]Limit{limit}, limit.Schedule...) {
			for name := range entry.shares(c.By) {
				names[name] = true
			}
		}
		delete(names, "*")
	}
	for name, usage := range s.split(s.matching(c.Resource, c.Where), c.By) {
		if usage.anyIn(cycle) {
			names[name] = true
		}
	}
	return sorted(names)
}

func (s *subscriber) split(uses []Use, field string) map[string]Steps {
	groups := map[string][]Use{}
	steps := map[string]Steps{}
	for _, use := range uses {
		groups[use.Field(field)] = append(groups[use.Field(field)], use)
	}
	for name, group := range groups {
		steps[name] = s.terms.Steps(group)
	}
	return steps
}

func (s Steps) anyIn(steps []int64) bool {
	return slices.ContainsFunc(steps, func(step int64) bool { return s.at(step).Sign() != 0 })
}

// measurer returns a function from a period's kept steps to its quantity, less the allowance for overage.
func (s *subscriber) measurer(c Charge, scope string) func([]int64) *big.Rat {
	uses := s.matching(c.Resource, c.Where)
	if c.By != "" {
		uses = s.matching(c.Resource, c.Where, Where{c.By: {scope}})
	}
	if c.Measure == "unique" {
		members := s.split(uses, c.Field)
		return func(steps []int64) *big.Rat {
			count := int64(0)
			for name, usage := range members {
				if name != "" && usage.anyIn(steps) {
					count++
				}
			}
			return sub(whole(count), number(c.Limit))
		}
	}
	usage := s.terms.Steps(uses)
	if cmp.Or(c.Measure, "total") == "total" {
		return func(steps []int64) *big.Rat { return s.net(c, scope, usage, steps) }
	}
	return func(steps []int64) *big.Rat {
		var samples []*big.Rat
		for _, sample := range s.group(cmp.Or(c.Sample, "adaptive"), steps) {
			samples = append(samples, s.mean(c.Resource, s.net(c, scope, usage, sample), sample))
		}
		slices.SortFunc(samples, (*big.Rat).Cmp)
		rank := ceil(percent(strings.Replace(c.Measure, "peak", "p100", 1)[1:], whole(int64(len(samples)))))
		return samples[rank.Num().Int64()-1]
	}
}

func (s *subscriber) net(c Charge, scope string, usage Steps, steps []int64) *big.Rat {
	sum := zero()
	for _, step := range steps {
		sum = add(sum, usage.at(step))
		if c.Bill == "overage" && c.Limit == "" {
			sum = sub(sum, s.allowance(c.Resource, c.By, scope, step))
		}
	}
	if s.isLevel(c.Resource) {
		return sub(sum, mul(number(c.Limit), s.hours(len(steps))))
	}
	return sub(sum, number(c.Limit))
}

func (c Charge) cost(quantity *big.Rat) *big.Rat {
	switch {
	case len(c.Tiers) == 0 && c.Package == "":
		return mul(quantity, number(c.Price))
	case quantity.Sign() <= 0:
		return zero()
	case c.Package != "":
		return mul(ceil(div(quantity, number(c.Package))), number(c.Price))
	}
	cost := zero()
	floor := zero()
	for _, tier := range c.Tiers {
		top := quantity
		if tier.UpTo != "" {
			top = smaller(quantity, number(tier.UpTo))
		}
		if c.Mode == "volume" && top.Cmp(quantity) == 0 {
			return mul(quantity, number(tier.Price))
		}
		cost = add(cost, mul(sub(top, floor), number(tier.Price)))
		floor = top
	}
	return cost
}

func (s *subscriber) holds(rule Rule, usage map[string]Steps, steps []int64) bool {
	for resource, bounds := range rule.When {
		margin := s.mean(resource, s.net(Charge{Resource: resource, Bill: "overage"}, "", usage[resource], steps),
			steps)
		if bounds.Above != "" && margin.Cmp(number(bounds.Above)) <= 0 ||
			bounds.UpTo != "" && margin.Cmp(number(bounds.UpTo)) > 0 {
			return false
		}
	}
	return true
}
