package files

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxTitleRows is how many non-empty rows may come before the header.
const maxTitleRows = 50

// errStop ends a walk early.
var errStop = errors.New("stop")

// grid yields every row of a table, including titles and the header. The rows have no layout yet.
type grid func(yield func(*rawRow) error) error

// heading is a row that may be the header.
type heading struct {
	line   int
	layout *layout
	// err is set if the row fits but the table cannot be read from it.
	err error
	// samples are the first rows under a heading that doesn't fit.
	samples samples
}

func (h heading) fits() bool { return h.layout != nil && h.layout.fits() }

// beats reports whether h is the better candidate. Even a header that doesn't fit is
// ranked, so that the error can quote the row that the user meant as the header.
func (h heading) beats(other heading) bool {
	switch {
	case h.layout == nil || other.layout == nil:
		return h.layout != nil
	case h.fits() != other.fits():
		return h.fits()
	case h.layout.matched != other.layout.matched:
		return h.layout.matched > other.layout.matched
	}
	return namedColumns(h.layout.headers) > namedColumns(other.layout.headers)
}

// check returns why the table cannot be read. An empty table is no error.
func (h heading) check() error {
	if h.layout != nil && !h.layout.fits() {
		return &Error{Line: h.line, Err: h.layout.mismatchError(&h.samples)}
	}
	if h.layout != nil && h.layout.repeated != "" {
		return &Error{Line: h.line, Err: h.layout.repeatedError()}
	}
	return h.err
}

// namedColumns is the width without the unnamed columns at the end.
func namedColumns(headers []string) int {
	n := len(headers)
	for n > 0 && headers[n-1] == "" {
		n--
	}
	return n
}

func isFilled(c cell) bool { return c.text != "" }

func headersOf(cells []cell) []string {
	headers := make([]string, len(cells))
	for i, c := range cells {
		headers[i] = trimHeader(c.text)
	}
	if rest, ok := strings.CutPrefix(headers[0], "#"); ok && rest != "" {
		headers[0] = strings.TrimSpace(rest)
	}
	return headers
}

// findHeading returns the first row that names every column needed, or else the nearest miss.
func findHeading(rows grid, m *mapping) (heading, error) {
	var best heading
	var above []rawRow
	var unreadable error
	err := rows(func(raw *rawRow) error {
		if raw.err == nil && !slices.ContainsFunc(raw.cells, isFilled) {
			return nil
		}
		if raw.err == nil {
			if candidate := (heading{line: raw.line, layout: m.bind(headersOf(raw.cells))}); candidate.beats(best) {
				best = candidate
			}
		} else if unreadable == nil {
			unreadable = &Error{Line: raw.line, Err: raw.err}
		}
		if best.fits() || len(above) == maxTitleRows {
			return errStop
		}
		above = append(above, rawRow{line: raw.line, cells: slices.Clone(raw.cells), err: raw.err})
		return nil
	})
	if err != nil && !errors.Is(err, errStop) {
		return best, err
	}
	switch {
	case best.fits():
		best.err = checkTitles(above, best)
	case best.layout == nil || best.layout.matched == 0 && unreadable != nil:
		best = heading{err: unreadable}
	default:
		for _, row := range above {
			if row.line > best.line && row.err == nil {
				best.samples.add(best.layout, row.cells)
			}
		}
	}
	return best, nil
}

// checkTitles fails if a row above the header looks like usage, as happens when a file is
// sorted with its header. Skipping that row as a title would lose it silently.
func checkTitles(above []rawRow, h heading) error {
	for _, row := range above {
		_, timeErr := parseStamp(h.layout.fields[fieldTime].read(row.cells))
		byPoint, byComma := readings(h.layout.measures[0].quantity.read(row.cells).text)
		if timeErr == nil && (byPoint != "" || byComma != "") && len(row.cells) > 1 {
			return errorAt(row.line, "this row is usage, but stands above the header on line %d", h.line)
		}
	}
	return nil
}

// table reads the rows under a heading.
type table struct {
	mapping *mapping
	heading heading
	// delimited is set for CSV. There a missing or extra delimiter would move values into the
	// wrong fields, so each row's width is checked.
	delimited bool
	// width is how many cells a row may have, or 0 before the first row.
	width int
}

func (t table) walk(rows grid, yield func(*rawRow) error) error {
	if t.heading.layout == nil {
		return nil
	}
	return rows(func(raw *rawRow) error {
		if raw.line <= t.heading.line || raw.err == nil && !slices.ContainsFunc(raw.cells, isFilled) {
			return nil
		}
		if raw.err == nil && t.takeHeading(raw) {
			return t.heading.check()
		}
		if raw.err == nil && t.delimited {
			raw.err = t.checkWidth(raw.cells)
		}
		raw.layout = t.heading.layout
		raw.place = raw.line
		return yield(raw)
	})
}

// takeHeading switches to a new header if raw is one, as in concatenated files. Its columns may differ.
func (t *table) takeHeading(raw *rawRow) bool {
	current := t.heading.layout
	for _, from := range [...]*source{&current.fields[fieldTime], &current.measures[0].quantity} {
		if text := from.read(raw.cells).text; !from.isFixed() && text != "" && isDigit(text[0]) {
			return false
		}
	}
	next := heading{line: raw.line, layout: t.mapping.bind(headersOf(raw.cells))}
	if !next.fits() || next.layout.matched == 0 {
		return false
	}
	t.heading = next
	t.width = 0
	return true
}

func (t *table) checkWidth(cells []cell) error {
	headers := t.heading.layout.headers
	named := namedColumns(headers)
	if len(cells) < named {
		return fmt.Errorf("the row has %d cells, and the header has %d", len(cells), named)
	}
	spilled := slices.ContainsFunc(cells[named:], isFilled)
	if t.width == 0 && !spilled {
		t.width = max(len(headers), len(cells)) // Some programs end every row but the header with a delimiter.
	}
	if spilled || len(cells) > t.width {
		return fmt.Errorf("the row has %d cells, and the header has %d; a value that holds the delimiter needs quotes",
			len(cells), named)
	}
	return nil
}
