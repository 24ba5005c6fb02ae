package files

import "strings"

// orderHints gathers what a file shows of the order of day and month, besides which of its times are valid.
type orderHints struct {
	// excluded has the orders that a date in another column rules out.
	excluded dateOrder
	// monthFirst is set if the provider writes dates so, and these are spelt as it spells them.
	monthFirst bool
	// first is the first time. leadVaries and middleVaries say which of its numbers other times differ in.
	first                    numericDate
	leadVaries, middleVaries bool
}

// numericDate is the start of the likes of 03/04/2026 9:30.
type numericDate struct {
	lead, middle int
	separator    byte
	yearDigits   int
}

func leadingDigits(text string) int { return len(text) - len(strings.TrimLeft(text, "0123456789")) }

func parseNumericDate(text string) (date numericDate, ok bool) {
	if len(text) < 6 || !isDigit(text[0]) {
		return date, false
	}
	var parts [2]int
	for i := range parts {
		n := leadingDigits(text)
		if n == 0 || n > 2 || n == len(text) || i > 0 && text[n] != date.separator {
			return date, false
		}
		parts[i] = number(text[:n])
		date.separator = text[n]
		text = text[n+1:]
	}
	date.lead = parts[0]
	date.middle = parts[1]
	date.yearDigits = leadingDigits(text)
	// With dots and a short year it could as well be a version.
	return date, date.yearDigits == 4 || date.yearDigits == 2 && date.separator != '.'
}

// observe looks for dates that are spelt as the row's time is.
func (h *orderHints) observe(raw *rawRow, when cell, stamps *stampCache) {
	date, ok := parseNumericDate(when.text)
	if !ok {
		return
	}
	if h.first == (numericDate{}) {
		h.first = date
		h.monthFirst = raw.layout.export != nil && raw.layout.export.monthFirst && date.separator == '/'
	}
	h.leadVaries = h.leadVaries || date.lead != h.first.lead
	h.middleVaries = h.middleVaries || date.middle != h.first.middle
	for _, c := range raw.cells {
		other, ok := parseNumericDate(c.text)
		if !ok || other.separator != date.separator || other.yearDigits != date.yearDigits {
			continue
		}
		if written, err := stamps.parse(c); err == nil {
			h.excluded |= anyOrder &^ written.dates.valid
		}
	}
}

// likelyMonthFirst is false for 02/03 and 04/03, which are more likely one month's bill that was saved day first.
func (h *orderHints) likelyMonthFirst() bool {
	return h.monthFirst && (h.middleVaries || !h.leadVaries)
}
