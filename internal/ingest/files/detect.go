package files

import (
	"cmp"
	"strings"
)

// sighting is the first value of some kind, and how many there were.
type sighting struct {
	line  int
	text  string
	count int
}

func (s *sighting) note(line int, text string) {
	s.count++
	if s.count == 1 {
		s.line = line
		s.text = strings.Clone(text)
	}
}

// survey gathers what a whole input shows of how it writes dates and numbers.
type survey struct {
	// possible holds, for each set of orders, the dates that exist in just those.
	possible [anyOrder + 1]sighting
	// disputed holds, for each set of orders, the dates on which they disagree.
	disputed [anyOrder + 1]sighting
	// regional is set by any hint that a point might group thousands.
	regional bool

	// pointOnly and commaOnly are numbers that one mark alone can read.
	pointOnly, commaOnly sighting
	// withPoint and withComma are the likes of 1.234 and 1,234.
	withPoint, withComma sighting
	// pointGroups is set by the likes of 1.234,5.
	pointGroups bool
}

func (s *survey) observe(raw *rawRow) error {
	if raw.err != nil {
		return nil //nolint:nilerr // The row is refused in the next pass, and is no evidence in this one.
	}
	s.observeTime(raw.line, raw.layout.fields[fieldTime].read(raw.cells))
	s.observeTime(raw.line, raw.layout.fields[fieldEnd].read(raw.cells))
	for i := range raw.layout.measures {
		s.observeNumber(raw.line, raw.layout.measures[i].quantity.read(raw.cells))
	}
	return nil
}

func (s *survey) observeTime(line int, c cell) {
	if len(c.text) < 6 || allDigits(c.text[:4]) {
		return // It leads with its year, or is an epoch.
	}
	written, err := parseStamp(c)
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

func (s *survey) observeNumber(line int, c cell) {
	if c.kind != textCell && c.kind != stringCell || allDigits(c.text) {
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

// settle fills in what the flags left open. If it fails, the style still
// refuses each value that is in doubt.
func (s *survey) settle(given style) (style, error) {
	var orderErr, markErr error
	if given.order == 0 {
		given.order, orderErr = s.settleOrder()
	}
	if given.mark == markUnknown {
		given.mark, markErr = s.settleMark()
	}
	return given, cmp.Or(orderErr, markErr)
}

func (s *survey) settleOrder() (dateOrder, error) {
	orders := anyOrder
	var narrowest sighting
	for valid, seen := range s.possible {
		if seen.count == 0 || orders&dateOrder(valid) == orders {
			continue
		}
		if orders&dateOrder(valid) == 0 {
			return 0, errorAt(seen.line, "the date %q is %s, but %q on line %d is %s; choose with --date-order",
				seen.text, dateOrder(valid), narrowest.text, narrowest.line, orders)
		}
		orders = orders & dateOrder(valid)
		narrowest = seen
	}
	if seen := s.disputed[orders]; seen.count > 0 {
		written, _ := parseStamp(cell{text: seen.text})
		_, doubt := written.dates.in(orders)
		return 0, errorAt(seen.line, "the date %q %w, and nothing in the file settles it; use --date-order %s",
			seen.text, doubt, orders)
	}
	return orders, nil
}

func (s *survey) settleMark() (decimalMark, error) {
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
			"the number %q is %s with --decimal point and %s with --decimal comma, and the file does not settle which",
			doubtful.text, byPoint, byComma)
	case commas > points:
		return markComma, nil // The rows that disagree are refused alone.
	}
	return markPoint, nil
}
