package collect

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

// lineReader reads lines of a bounded length. Unlike bufio.Scanner, it goes on after
// one that is too long, and tells whether the last had its line feed.
type lineReader struct {
	source *bufio.Reader
	limit  int

	// text is the present line without the space around it, and fault is why it couldn't be read.
	number int
	text   []byte
	fault  error
	// unended is set if the input stopped within the line.
	unended bool
	// err is why the input itself could not be read.
	err error
}

func newLineReader(source io.Reader, limit int) *lineReader {
	return &lineReader{source: bufio.NewReader(source), limit: limit}
}

func (r *lineReader) next() bool {
	r.text = r.text[:0]
	r.fault = nil
	piece, err := r.source.ReadSlice('\n')
	r.keep(piece)
	for errors.Is(err, bufio.ErrBufferFull) {
		piece, err = r.source.ReadSlice('\n')
		r.keep(piece)
	}
	r.unended = errors.Is(err, io.EOF)
	if err != nil && !r.unended {
		r.err = err
		return false
	}
	r.number++
	r.text = append(r.text[:0], bytes.TrimSpace(r.text)...)
	return !r.unended || len(r.text) > 0
}

func (r *lineReader) keep(piece []byte) {
	if r.fault == nil && len(r.text)+len(piece) <= r.limit {
		r.text = append(r.text, piece...)
		return
	}
	r.fault = fmt.Errorf("it is longer than %d bytes", r.limit)
}

// lineFaults tells some wrong lines from output that is not in the format at all, and so says nothing of any series.
type lineFaults struct {
	read, wrong int
	first       error
}

// note counts a line, and returns its fault, if any, with its place.
func (f *lineFaults) note(number int, fault error) error {
	if fault == nil {
		f.read++
		return nil
	}
	f.wrong++
	fault = fmt.Errorf("line %d: %w", number, fault)
	if f.first == nil {
		f.first = fault
	}
	return fault
}

// hopeless reports that there is no use in reading on.
func (f *lineFaults) hopeless() bool {
	const enough = 1000
	return f.read == 0 && f.wrong >= enough
}

func (f *lineFaults) unlessAnyRead() error {
	if f.read > 0 {
		return nil
	}
	return f.first
}
