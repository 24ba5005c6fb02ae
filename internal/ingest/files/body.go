package files

import (
	"bytes"
	"io"

	utf "golang.org/x/text/encoding/unicode"
)

// ReadJSON yields each record of a request body: an array, one object, or JSON
// Lines. A record's fault is its Row's Err. Dates and numbers that depend on a
// locale are refused, so a record reads alike in any batch. An empty account is
// left to the caller, which may know it from elsewhere.
//
// An *Error can follow some rows. The whole body is then to be refused.
func ReadJSON(body []byte, yield func(Row) error) error {
	t := &text{head: bytes.TrimPrefix(body, []byte(byteOrderMark))}
	t.open = bytesOpener(t.head)
	if from := markedEncoding(body); from != nil && from != utf.UTF8 {
		var err error
		t, err = newText(bytesOpener(body), from)
		if err != nil {
			return &Error{Err: err}
		}
	}
	in := interpreter{yield: yield}
	return walkJSON(t, &mapping{accountOptional: true}, in.interpret)
}

// ReadCSV yields each record of a request body, read as a file with no flags
// would be. Where a file would be refused for an ambiguous date or number, only
// the records that have one are. An *Error comes before any row.
func ReadCSV(body []byte, yield func(Row) error) error {
	from := markedEncoding(body)
	if from == nil {
		var words census
		var err error
		_, _ = words.Write(body)
		from, err = words.verdict()
		if err != nil {
			from = nil // As UTF-8, the rows in doubt are refused alone.
		}
	}
	t, err := newText(bytesOpener(body), from)
	if err != nil {
		return &Error{Err: err}
	}
	rows, err := openDelimited(t, &settings{})
	if err != nil {
		return err
	}
	seen := survey{regional: rows.regional}
	if err := rows.walk(seen.observe); err != nil {
		return err
	}
	in := interpreter{yield: yield}
	in.style, _ = seen.settle(style{})
	return rows.walk(in.interpret)
}

// bytesOpener lets a body in memory be walked as a file is.
func bytesOpener(body []byte) func() (io.Reader, error) {
	return func() (io.Reader, error) { return bytes.NewReader(body), nil }
}
