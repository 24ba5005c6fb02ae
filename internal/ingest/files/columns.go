package files

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/pflag"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/codepage"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

// This file reads a CSV of something other than usage, with the same tolerance for how it was saved.

// ValueKind is how a column's cells are read.
type ValueKind int

const (
	// Text is kept as it is.
	Text ValueKind = iota
	// Decimal becomes a plain decimal.
	Decimal
	// Time becomes a date, or a date and time, as the catalog writes them. One that has an offset becomes RFC 3339.
	Time
)

// Column is one that a table may have. Headers match in any letter case, whatever separates their words.
type Column struct {
	Name     string
	Kind     ValueKind
	Required bool
}

// Table describes a CSV file. A header that it doesn't know is refused, since that may be a misspelt one.
type Table struct {
	Columns []Column
	// Ignored are the headers of the columns to skip.
	Ignored []string
	// Options are read as for usage, apart from Measures, Zone, Sheet and Progress.
	Options Options
}

// AddFlags declares the input flags that apply to a table.
func (t *Table) AddFlags(flags *pflag.FlagSet) {
	all := pflag.NewFlagSet("", pflag.ContinueOnError)
	t.Options.AddFlags(all)
	for _, name := range []string{"column", "set", "date-order", "decimal", "encoding", "delimiter"} {
		flags.AddFlag(all.Lookup(name))
	}
	flags.StringArrayVar(&t.Ignored, "ignore-column", nil, "skip the column with this `HEADER` (repeatable)")
}

// TableRow is one row's values in the order of Table.Columns, or why it can't be read. An absent value is empty.
type TableRow struct {
	Line   int
	Values []string
	Err    error
}

// Read yields the rows of a file, in order. The path "-" is standard input. Any error is an *Error.
func (t Table) Read(ctx context.Context, path string, yield func(TableRow) error) error {
	err := t.read(ctx, path, yield)
	if err == nil {
		return nil
	}
	if placed, ok := errors.AsType[*Error](err); ok {
		return &Error{Path: path, Line: placed.Line, Err: placed.Err}
	}
	return &Error{Path: path, Err: err}
}

func (t Table) read(ctx context.Context, path string, yield func(TableRow) error) error {
	s, err := t.Options.settings(path)
	if err != nil {
		return err
	}
	f, err := openFile(ctx, path)
	if err != nil {
		return err
	}
	defer f.handle.Close()
	content, err := decodeText(&fileReader{path: path, options: t.Options, settings: s, file: f})
	if err != nil {
		return err
	}
	header, err := t.findHeader(content, s)
	if err != nil {
		return err
	}
	seen := styleDetector{regional: header.delimiter == ';'}
	err = header.walk(content, func(line int, cells []cell, _ error) error {
		for i, c := range cells {
			switch t.Columns[i].Kind {
			case Decimal:
				seen.observeNumber(line, c)
			case Time:
				seen.observeTime(line, c)
			case Text:
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	resolved, err := seen.resolve(s.style)
	if err != nil {
		return err
	}
	return header.walk(content, func(line int, cells []cell, err error) error {
		row := TableRow{Line: line, Values: make([]string, len(t.Columns)), Err: err}
		for i := 0; i < len(cells) && row.Err == nil; i++ {
			row.Values[i], row.Err = t.Columns[i].read(cells[i], resolved)
		}
		return yield(row)
	})
}

// decodeText finds the encoding of a file that must be text.
func decodeText(r *fileReader) (*text, error) {
	content, err := r.file.content()
	if err != nil {
		return nil, err
	}
	head, err := io.ReadAll(io.LimitReader(content, sniffBytes))
	if err != nil {
		return nil, err
	}
	if kind, err := sniff(head); err != nil || kind != formatText {
		return nil, errors.New("it is not CSV; save it as that")
	}
	from := markedEncoding(head)
	if from == nil {
		from = r.settings.encoding
	}
	words := new(codepage.Detector)
	_, _ = words.Write(head)
	if _, err := io.Copy(words, content); err != nil {
		return nil, err
	}
	return r.decode(from, words)
}

func (c Column) read(written cell, s style) (value string, err error) {
	switch {
	case written.text == "", c.Kind != Text && written.isPlaceholder():
	case c.Kind == Decimal:
		value, err = readDecimal(written, s)
	case c.Kind == Time:
		value, err = readLocalTime(written, s)
	default:
		value = strings.Clone(written.text)
	}
	if err == nil && value == "" && c.Required {
		err = errMissing
	}
	if err != nil {
		return "", fmt.Errorf("%s %w", c.Name, err)
	}
	return value, nil
}

// readDecimal gives a number one spelling, so that a file that was saved again has the same values.
func readDecimal(written cell, s style) (string, error) {
	plain, err := s.mark.read(written)
	if err != nil {
		return "", err
	}
	value, err := exact.ParseDecimal(plain)
	if err != nil {
		return "", err
	}
	places, _ := value.FloatPrec() // a decimal's are finite
	return value.FloatString(places), nil
}

func readLocalTime(written cell, s style) (string, error) {
	s.clock = calendar.Clock{}
	atMs, err := s.readTime(written)
	if err != nil {
		return "", err
	}
	if parsed, _ := parseStamp(written); parsed.zoned { // it has just been read
		return time.UnixMilli(atMs).UTC().Format(time.RFC3339), nil
	}
	return calendar.Local(atMs).String(), nil
}

// tableHeader is a row that may be a Table's header.
type tableHeader struct {
	delimiter byte
	line      int
	headers   []string
	// sources has, for each of the table's columns, its place in a row, or -1. It then takes its value from fixed.
	sources []int
	fixed   []string
	matched int
}

func headerKey(header string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, header)
}

func (t Table) bind(headers []string, m *mapping) tableHeader {
	h := tableHeader{headers: headers, fixed: make([]string, len(t.Columns))}
	for i, column := range t.Columns {
		wanted := headerKey(column.Name)
		named := func(p pair) bool { return headerKey(p.name) == headerKey(column.Name) }
		if at := slices.IndexFunc(m.columns, named); at >= 0 {
			wanted = headerKey(m.columns[at].value)
		}
		source := slices.IndexFunc(headers, func(header string) bool { return headerKey(header) == wanted })
		if at := slices.IndexFunc(m.sets, named); at >= 0 {
			h.fixed[i] = m.sets[at].value
		}
		if source >= 0 {
			h.matched++
		}
		h.sources = append(h.sources, source)
	}
	return h
}

// findHeader tries each delimiter, and takes the row near the top that names the most columns.
func (t Table) findHeader(content *text, s *settings) (best tableHeader, err error) {
	for _, flag := range slices.Concat(s.mapping.columns, s.mapping.sets) {
		if !slices.ContainsFunc(t.Columns, func(c Column) bool { return headerKey(c.Name) == headerKey(flag.name) }) {
			return best, fmt.Errorf("%q is not one of the fields: %s", flag.name, t.names())
		}
	}
	delimiters := []byte(",;\t|")
	if s.delimiter != 0 {
		delimiters = []byte{s.delimiter}
	}
	for _, delimiter := range delimiters {
		titles := 0
		err := delimitedRows(content, delimiter)(func(raw *rawRow) error {
			if raw.err != nil || !slices.ContainsFunc(raw.cells, isFilled) {
				return nil //nolint:nilerr // Under the wrong delimiter, any row may be unreadable.
			}
			if candidate := t.bind(headersOf(raw.cells), &s.mapping); candidate.matched > best.matched {
				best = candidate
				best.line = raw.line
				best.delimiter = delimiter
			}
			titles++
			if titles > maxTitleRows {
				return errStop
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStop) {
			return best, err
		}
	}
	if best.matched == 0 {
		return best, fmt.Errorf("no row is a header that has any of: %s", t.names())
	}
	return best, t.check(best)
}

func (t Table) names() string {
	names := make([]string, len(t.Columns))
	for i, column := range t.Columns {
		names[i] = column.Name
	}
	return strings.Join(names, ", ")
}

func (t Table) check(h tableHeader) error {
	for i, column := range t.Columns {
		if column.Required && h.sources[i] < 0 && h.fixed[i] == "" {
			return errorAt(h.line,
				"there is no column %s: name one with --column %[1]s=HEADER, or use --set %[1]s=VALUE",
				column.Name)
		}
	}
	for i, header := range h.headers {
		same := func(other string) bool { return headerKey(other) == headerKey(header) }
		switch {
		case header == "" || slices.Contains(h.sources, i) || slices.ContainsFunc(t.Ignored, same):
		case slices.ContainsFunc(h.headers[:i], same):
			return errorAt(h.line, "the column %.60q is there twice", header)
		default:
			return errorAt(h.line, "the column %.60q is none of %s: use --column FIELD=HEADER, or --ignore-column",
				header, t.names())
		}
	}
	return nil
}

// walk yields the cells of each row but the header, in the order of the table's columns.
func (h tableHeader) walk(content *text, yield func(line int, cells []cell, err error) error) error {
	widths := table{heading: heading{layout: &layout{headers: h.headers}}}
	return delimitedRows(content, h.delimiter)(func(raw *rawRow) error {
		filled := 0
		for _, c := range raw.cells {
			filled += min(len(c.text), 1)
		}
		switch {
		case raw.err != nil:
			return yield(raw.line, nil, raw.err)
		case filled == 0, slices.Equal(headersOf(raw.cells), h.headers), raw.line < h.line &&
			filled < min(h.matched, 3):
			return nil
		case raw.line < h.line:
			// Skipping it as a title would lose a row of a file that was sorted with its header.
			return yield(raw.line, nil, fmt.Errorf("this row stands above the header on line %d", h.line))
		}
		if err := widths.checkWidth(raw.cells); err != nil {
			return yield(raw.line, nil, err)
		}
		cells := make([]cell, len(h.sources))
		for i, source := range h.sources {
			cells[i].text = h.fixed[i]
			if source >= 0 && h.fixed[i] == "" {
				cells[i] = raw.cells[source]
			}
		}
		return yield(raw.line, cells, nil)
	})
}
