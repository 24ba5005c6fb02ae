package files

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxRowLines is how many lines the quoted cells of one row may span.
const maxRowLines = 256

var (
	errOpenQuote  = errors.New("a quote is opened and never closed")
	errAfterQuote = errors.New(`text follows a closing quote; within quotes, write a quote as ""`)
	errTooWide    = fmt.Errorf("the row has more than the limit of %d columns", MaxColumns)
)

// openDelimited detects the delimiter, by trying each candidate and keeping the one that gives the best header.
func openDelimited(t *text, s *settings) (*document, error) {
	candidates := []byte(",;\t|")
	_, first, _ := splitLines(t.head, true)
	if declared := bytes.Trim(first, `"`); s.delimiter != 0 {
		candidates = []byte{s.delimiter}
	} else if len(declared) == 5 && bytes.EqualFold(declared[:4], []byte("sep=")) {
		candidates = declared[4:]
	}
	var best heading
	var firstErr error
	delimiter := candidates[0]
	for i, candidate := range candidates {
		found, err := findHeading(delimitedRows(t, candidate), &s.mapping)
		if i == 0 {
			best = found
			firstErr = err
		} else if err == nil && found.beats(best) {
			best = found
			delimiter = candidate
			firstErr = nil
		}
	}
	if firstErr != nil {
		return nil, firstErr
	}
	if err := best.check(); err != nil {
		return nil, err
	}
	rows := table{mapping: &s.mapping, heading: best, delimited: true}
	return &document{
		walk:     func(yield func(*rawRow) error) error { return rows.walk(delimitedRows(t, delimiter), yield) },
		regional: delimiter == ';',
	}, nil
}

// delimitedReader reads CSV. encoding/csv cannot limit a row's size, tell a quoted space
// from padding, or resume at the next line after a stray quote.
type delimitedReader struct {
	scanner   *bufio.Scanner
	delimiter byte
	// pending holds the lines of the current row, and any read beyond it.
	pending []string
	// used counts the pending lines that the current row has taken.
	used  int
	cells []cell
}

func delimitedRows(t *text, delimiter byte) grid {
	return func(yield func(*rawRow) error) error {
		source, err := t.open()
		if err != nil {
			return err
		}
		r := delimitedReader{scanner: bufio.NewScanner(source), delimiter: delimiter}
		r.scanner.Buffer(make([]byte, 16<<10), MaxLineBytes+2)
		r.scanner.Split(splitLines)
		raw := rawRow{line: 1}
		for first, ok := r.nextLine(); ok; first, ok = r.nextLine() {
			raw.err = r.readRow(first)
			if raw.err != nil {
				r.used = 1 // The lines that a stray quote swallowed are rows of their own.
			} else if slices.ContainsFunc(r.pending[:r.used], t.isGarbled) {
				raw.err = errGarbled
			}
			raw.cells = r.cells
			if err := yield(&raw); err != nil {
				return err
			}
			raw.line += r.used
			r.pending = slices.Delete(r.pending, 0, r.used)
			r.used = 0
		}
		if errors.Is(r.scanner.Err(), bufio.ErrTooLong) {
			return errorAt(raw.line, "the line is longer than the limit of %d MiB", MaxLineBytes>>20)
		}
		return r.scanner.Err()
	}
}

// splitLines ends a line at LF, CRLF or a lone CR.
func splitLines(data []byte, atEOF bool) (int, []byte, error) {
	line, _, ended := bytes.Cut(data, []byte{'\n'})
	switch cr := bytes.IndexByte(line, '\r'); {
	case cr >= 0 && cr < len(line)-1:
		return cr + 1, line[:cr], nil
	case ended || atEOF && len(data) > 0:
		return min(len(line)+1, len(data)), bytes.TrimSuffix(line, []byte{'\r'}), nil
	}
	return 0, nil, nil
}

func (r *delimitedReader) nextLine() (string, bool) {
	if r.used == len(r.pending) {
		// After a failed read the scanner still returns the half line that it holds.
		if !r.scanner.Scan() || r.scanner.Err() != nil {
			return "", false
		}
		r.pending = append(r.pending, r.scanner.Text())
	}
	r.used++
	return r.pending[r.used-1], true
}

func (r *delimitedReader) readRow(line string) error {
	r.cells = r.cells[:0]
	// Joined files keep their byte-order marks, and DOS ends a file with Ctrl-Z.
	line = strings.TrimSuffix(strings.TrimPrefix(line, byteOrderMark), "\x1a")
	for more := true; more; {
		if len(r.cells) == MaxColumns {
			return errTooWide
		}
		var value string
		line = r.skipPadding(line)
		if strings.HasPrefix(line, `"`) {
			var err error
			value, line, err = r.readQuoted(line[1:])
			if err != nil {
				return err
			}
			line = r.skipPadding(line)
			more = line != ""
			if more && line[0] != r.delimiter {
				return errAfterQuote
			} else if more {
				line = line[1:]
			}
		} else {
			end := strings.IndexByte(line, r.delimiter)
			more = end >= 0
			if more {
				value = line[:end]
				line = line[end+1:]
			} else {
				value = line
			}
			value = strings.TrimSpace(value)
		}
		// ="004200" is how exports keep a spreadsheet from dropping the zeros.
		if len(value) > 2 && value[:2] == `="` && strings.IndexByte(value[2:], '"') == len(value)-3 {
			value = value[2 : len(value)-1]
		}
		r.cells = append(r.cells, cell{text: value})
	}
	return nil
}

func (r *delimitedReader) skipPadding(line string) string {
	for line != "" && (line[0] == ' ' || line[0] == '\t') && line[0] != r.delimiter {
		line = line[1:]
	}
	return line
}

// readQuoted starts after an opening quote, and returns the cell and what follows its closing one.
func (r *delimitedReader) readQuoted(line string) (value, rest string, err error) {
	var joined strings.Builder
	for {
		before, after, closed := strings.Cut(line, `"`)
		switch {
		case closed && strings.HasPrefix(after, `"`):
			joined.WriteString(line[:len(before)+1])
			line = after[1:]
		case closed && joined.Len() == 0:
			return before, after, nil
		case closed:
			joined.WriteString(before)
			return joined.String(), after, nil
		default:
			joined.WriteString(before)
			joined.WriteByte('\n')
			if !r.mayGrow() {
				return "", "", errOpenQuote
			}
			line, closed = r.nextLine()
			if !closed {
				return "", "", errOpenQuote
			}
		}
	}
}

func (r *delimitedReader) mayGrow() bool {
	size := 0
	for _, line := range r.pending[:r.used] {
		size += len(line)
	}
	return r.used < maxRowLines && size < MaxLineBytes
}
