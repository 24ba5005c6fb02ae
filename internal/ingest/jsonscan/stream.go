package jsonscan

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

// MaxRecordBytes is the longest record that a Stream returns.
const MaxRecordBytes = 1 << 20

// ErrTooLong reports a record that is longer than MaxRecordBytes.
var ErrTooLong = fmt.Errorf("a JSON record is longer than the limit of %d MiB", MaxRecordBytes>>20)

var byteOrderMark = []byte("\uFEFF")

// Framing is how an input holds its records.
type Framing uint8

const (
	// Lines is JSON Lines. A malformed record does not affect the next.
	Lines Framing = iota
	// Arrays is one array of records, or several after one another.
	Arrays
	// Sequence is records that span lines, as jq prints them.
	Sequence
)

// Detect tells the framing from the start of an input.
func Detect(head []byte) Framing {
	head = bytes.TrimLeft(head, " \t\r\n")
	if len(head) == 0 {
		return Lines
	}
	if head[0] == '[' {
		return Arrays
	}
	first := head[:valueLength(head)]
	if bytes.ContainsAny(first, "\r\n") {
		if _, err := Parse(string(first)); err == nil {
			return Sequence
		}
	}
	return Lines
}

// position is the state of a Stream between the records of an array.
type position uint8

const (
	outside position = iota
	afterBracket
	afterRecord
	afterComma
)

// Stream splits an input into records, and holds only one in memory. It follows brackets
// and quotes, but does not validate a record. Unless the framing is Lines, stop at the
// first record with a SyntaxError, because the records after it may be split wrongly.
type Stream struct {
	scanner  *bufio.Scanner
	framing  Framing
	position position
	line     int
	// spanned is how many line breaks the last record held.
	spanned int
}

// NewStream returns a stream over r.
func NewStream(r io.Reader, framing Framing) *Stream {
	s := &Stream{scanner: bufio.NewScanner(r), framing: framing, line: 1}
	s.scanner.Buffer(make([]byte, 16<<10), MaxRecordBytes+1)
	s.scanner.Split(s.split)
	return s
}

// Next returns the next record, or io.EOF after the last.
func (s *Stream) Next() (string, error) {
	// After a failed read the scanner still returns the half record that it holds.
	if s.scanner.Scan() && s.scanner.Err() == nil {
		return s.scanner.Text(), nil
	}
	switch err := s.scanner.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return "", ErrTooLong
	case err != nil:
		return "", err
	case s.position != outside:
		return "", &SyntaxError{Wanted: "the array's closing ]"}
	}
	return "", io.EOF
}

// Line returns the line, from 1, on which the last record or error starts.
func (s *Stream) Line() int { return s.line }

func (s *Stream) split(data []byte, atEOF bool) (int, []byte, error) {
	s.line += s.spanned
	s.spanned = 0
	start, found, err := s.skipToRecord(data, atEOF)
	if !found {
		return start, nil, err
	}
	rest := data[start:]
	var length int
	if s.framing == Lines {
		length = lineLength(rest)
	} else {
		length = valueLength(rest)
	}
	if length == len(rest) && !atEOF {
		return start, nil, nil
	}
	if s.framing == Arrays {
		s.position = afterRecord
	}
	s.spanned = bytes.Count(rest[:length], []byte{'\n'})
	return start + length, rest[:length], nil
}

func (s *Stream) skipToRecord(data []byte, atEOF bool) (at int, found bool, err error) {
	for ; at < len(data); at++ {
		switch c := data[at]; {
		case (c == '\r' || c == byteOrderMark[0]) && len(data)-at < len(byteOrderMark) && !atEOF:
			return at, false, nil
		case c == '\n' || c == '\r' && (at+1 == len(data) || data[at+1] != '\n'):
			s.line++
		case isSpace(c):
		case s.position == outside && bytes.HasPrefix(data[at:], byteOrderMark):
			at += len(byteOrderMark) - 1 // Joining files leaves their marks inside.
		case s.framing != Arrays:
			return at, true, nil
		case s.position == outside && c == '[':
			s.position = afterBracket
		case s.position == afterRecord && c == ',':
			s.position = afterComma
		case (s.position == afterRecord || s.position == afterBracket) && c == ']':
			s.position = outside
		case s.position == outside || s.position == afterRecord || c == ',' || c == ']':
			wanted := [...]string{"the end of the input", "a record", "a comma or ]", "a record"}[s.position]
			return at, false, &SyntaxError{Wanted: wanted, Found: string(data[at:min(at+24, len(data))])}
		default:
			return at, true, nil
		}
	}
	return at, false, nil
}

func lineLength(data []byte) int {
	if end := bytes.IndexByte(data, '\n'); end >= 0 {
		data = data[:end]
	}
	if end := bytes.IndexByte(data, '\r'); end >= 0 {
		return end
	}
	return len(data)
}

// valueLength returns where the value at the start of data ends, or len(data) if it does not.
func valueLength(data []byte) int {
	depth := 0
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			for i++; i < len(data) && data[i] != '"'; i++ {
				if data[i] == '\\' {
					i++
				}
			}
		case '{', '[':
			depth++
		case '}', ']':
			depth--
			if depth == 0 {
				return i + 1
			} else if depth < 0 {
				return max(i, 1)
			}
		case ',', '\n':
			if depth == 0 {
				return max(i, 1)
			}
		}
	}
	return len(data)
}
