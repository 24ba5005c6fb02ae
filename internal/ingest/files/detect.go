package files

import (
	"cmp"
	"fmt"
	"strings"
)

// evidence counts the values of some kind, and keeps the first for error messages.
type evidence struct {
	line  int
	text  string
	count int
}

func (s *evidence) note(line int, text string) {
	s.count++
	if s.count == 1 {
		s.line = line
		s.text = strings.Clone(text)
	}
}

// styleDetector looks at every row of an input to find out how it writes dates and numbers.
type styleDetector struct {
	// possible counts, for each set of orders, the dates that are valid in exactly those orders.
	possible [anyOrder + 1]evidence
	// disputed notes, for each set of orders, the first date that those orders read as different days.
	disputed [anyOrder + 1]evidence
	// others is what the other columns say of the order, should the times leave it open.
	others orderHints
	// assumed is a notice, if the order rests on nothing but the provider's habit.
	assumed string
	stamps  stampCache
	// regional is set by any hint of a locale in which a point separates thousands.
	regional bool

	// pointOnly and commaOnly count the numbers that are valid under only one decimal mark.
	pointOnly, commaOnly evidence
	// withPoint and withComma count ambiguous numbers, such as 1.234 and 1,234.
	withPoint, withComma evidence
	// pointGroups is set by the likes of 1.234,5.
	pointGroups bool
}

func (s *styleDetector) observe(raw *rawRow) error {
	if raw.err != nil {
		return nil //nolint:nilerr // The next pass refuses this row.
	}
	when := raw.layout.fields[fieldTime].read(raw.cells)
	s.observeTime(raw.line, when)
	s.others.observe(raw, when, &s.stamps)
	s.observeTime(raw.line, raw.layout.fields[fieldEnd].read(raw.cells))
	for i := range raw.layout.measures {
		m := &raw.layout.measures[i]
		s.observeNumber(raw.line, m.quantity.read(raw.cells))
		if m.total != nil {
			for j := range m.total.inputs {
				s.observeNumber(raw.line, m.total.inputs[j].read(raw.cells))
			}
		}
	}
	return nil
}

func (s *styleDetector) observeTime(line int, c cell) {
	if len(c.text) < 6 || allDigits(c.text[:4]) {
		return // It leads with its year, or is an epoch.
	}
	written, err := s.stamps.parse(c)
	if err != nil {
		return
	}
	s.regional = s.regional || strings.Contains(c.text[:3], ".")
	s.possible[written.dates.valid].note(line, c.text)
	for _, orders := range [...]dateOrder{orderDMY | orderMDY, orderDMY | orderYMD, orderMDY | orderYMD, anyOrder} {
		if s.disputed[orders].count > 0 || orders&written.dates.valid != orders {
			continue
		}
		if _, err := written.dates.in(orders); err != nil {
			s.disputed[orders].note(line, c.text)
		}
	}
}

func (s *styleDetector) observeNumber(line int, c cell) {
	if c.kind != textCell && c.kind != stringCell || allDigits(c.text) || c.isCollection() {
		return
	}
	if point := strings.IndexByte(c.text, '.'); point >= 0 && len(c.text)-point != 4 && isPlainDecimal(c.text) {
		s.pointOnly.note(line, c.text)
		return
	}
	switch byPoint, byComma := readings(c.text); {
	case byPoint == byComma:
	case byComma == "":
		s.pointOnly.note(line, c.text)
	case byPoint == "":
		s.commaOnly.note(line, c.text)
		s.pointGroups = s.pointGroups || strings.Contains(c.text, ".")
	case strings.Contains(c.text, ","):
		s.withComma.note(line, c.text)
	default:
		s.withPoint.note(line, c.text)
	}
}

// resolve fills in the parts of a style that the flags left open. After an error the style
// is still usable: it refuses each ambiguous value.
func (s *styleDetector) resolve(given style) (style, error) {
	var orderErr, markErr error
	if given.order == 0 {
		given.order, orderErr = s.resolveOrder()
	}
	if given.mark == markUnknown {
		given.mark, markErr = s.resolveMark()
	}
	return given, cmp.Or(orderErr, markErr)
}

func (s *styleDetector) resolveOrder() (dateOrder, error) {
	orders := anyOrder
	var narrowest evidence
	for valid, seen := range s.possible {
		if seen.count == 0 || orders&dateOrder(valid) == orders {
			continue
		}
		if orders&dateOrder(valid) == 0 {
			return 0, errorAt(seen.line, "the date %q is %s, but %q on line %d is %s; choose with --date-order",
				seen.text, dateOrder(valid), narrowest.text, narrowest.line, orders)
		}
		orders &= dateOrder(valid)
		narrowest = seen
	}
	if seen := s.disputed[orders]; seen.count > 0 {
		hinted := orders &^ s.others.excluded
		if hinted != 0 && s.disputed[hinted].count == 0 {
			return hinted, nil
		}
		if hinted&orderMDY != 0 && s.others.likelyMonthFirst() {
			s.assumed = fmt.Sprintf("%q is read month first, as Azure writes it; if that is wrong, use --date-order",
				seen.text)
			return orderMDY, nil
		}
		written, _ := parseStamp(cell{text: seen.text})
		_, doubt := written.dates.in(orders)
		return 0, errorAt(seen.line, "the date %q %w, and nothing in the file decides it; use --date-order %s",
			seen.text, doubt, orders)
	}
	return orders, nil
}

func (s *styleDetector) resolveMark() (decimalMark, error) {
	points := s.pointOnly.count
	commas := s.commaOnly.count
	doubtful := s.withComma
	switch {
	case points > 0 && commas == 0:
		return markPoint, nil
	case points == 0 && commas > 0 && (s.regional || s.pointGroups || s.withPoint.count == 0):
		// Without those hints, one mistyped 1,5 would turn every 1.234 into a thousand.
		return markComma, nil
	case doubtful.count == 0 && (s.regional || commas > 0 && commas >= points):
		doubtful = s.withPoint
	}
	switch {
	case doubtful.count > 0:
		byPoint, byComma := readings(doubtful.text)
		return markDisputed, errorAt(doubtful.line,
			"the number %q is %s with --decimal point and %s with --decimal comma, and the file does not show which",
			doubtful.text, byPoint, byComma)
	case commas > points:
		return markComma, nil // The rows that disagree are refused alone.
	}
	return markPoint, nil
}
