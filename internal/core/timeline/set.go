package timeline

import (
	"slices"
	"sort"
)

// Set is a set of moments, held as sorted spans that neither overlap nor touch.
type Set []Span

// Add returns the set with span in it. It may change s.
func (s Set) Add(span Span) Set {
	if span.Empty() {
		return s
	}
	if n := len(s); n > 0 && s[n-1].Start <= span.Start && span.Start <= s[n-1].End {
		s[n-1].End = max(s[n-1].End, span.End)
		return s
	}
	first := sort.Search(len(s), func(i int) bool { return s[i].End >= span.Start })
	last := first
	for ; last < len(s) && s[last].Start <= span.End; last++ {
		span = span.Hull(s[last])
	}
	return slices.Replace(s, first, last, span)
}

// Contains reports whether at is in the set.
func (s Set) Contains(at int64) bool {
	i := sort.Search(len(s), func(i int) bool { return s[i].End > at })
	return i < len(s) && s[i].Start <= at
}

// Hull returns the shortest span that covers the set.
func (s Set) Hull() Span {
	if len(s) == 0 {
		return Span{}
	}
	return Span{s[0].Start, s[len(s)-1].End}
}

// Within returns the shortest span that covers the set's moments inside span.
func (s Set) Within(span Span) Span {
	s = s[sort.Search(len(s), func(i int) bool { return s[i].End > span.Start }):]
	s = s[:sort.Search(len(s), func(i int) bool { return s[i].Start >= span.End })]
	if len(s) == 0 {
		return Span{}
	}
	return s.Hull().Clip(span)
}

// Covers reports whether every moment of span is in the set.
func (s Set) Covers(span Span) bool {
	i := sort.Search(len(s), func(i int) bool { return s[i].End > span.Start })
	return i < len(s) && s[i].Start <= span.Start && span.End <= s[i].End
}

// Remove returns the set without the moments of span. It leaves s as it is.
func (s Set) Remove(span Span) Set {
	if span.Empty() {
		return s
	}
	var rest Set
	for _, own := range s {
		rest = rest.Add(Span{own.Start, min(own.End, span.Start)}).Add(Span{max(own.Start, span.End), own.End})
	}
	return rest
}

// Union returns the set with another's moments in it. It may change s.
func (s Set) Union(other Set) Set {
	for _, span := range other {
		s = s.Add(span)
	}
	return s
}

// Clip returns the set's moments inside span.
func (s Set) Clip(span Span) Set {
	var inside Set
	for _, own := range s {
		inside = inside.Add(own.Clip(span))
	}
	return inside
}

// Gaps returns the moments of span that are not in the set.
func (s Set) Gaps(span Span) Set {
	var gaps Set
	for _, own := range s {
		gaps = gaps.Add(Span{span.Start, min(span.End, own.Start)})
		span.Start = max(span.Start, own.End)
	}
	return gaps.Add(span)
}

// Length returns the milliseconds in the set.
func (s Set) Length() (length int64) {
	for _, span := range s {
		length += span.Length()
	}
	return length
}
