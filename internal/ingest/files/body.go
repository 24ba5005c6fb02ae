package files

import (
	"bytes"
	"io"

	utf "golang.org/x/text/encoding/unicode"

	"github.com/headroom-metering/headroom/internal/core/codepage"
)

// ReadJSON yields each record of a request body: an array, one object, or JSON Lines. A bad record is reported in
// its Row's Err. Dates and numbers that depend on a locale are refused, so that how a record is read never depends
// on the rest of its batch. An empty account is allowed, because the caller may know it from the NATS subject.
//
// An *Error may follow some rows. The caller must then refuse the whole body.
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
		var words codepage.Detector
		var err error
		_, _ = words.Write(body)
		from, err = detectedEncoding(&words)
		if err != nil {
			from = nil // Read it as UTF-8, and refuse only the rows that are not.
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
	seen := styleDetector{regional: rows.regional}
	if err := rows.walk(seen.observe); err != nil {
		return err
	}
	in := interpreter{yield: yield}
	in.style, _ = seen.resolve(style{})
	return rows.walk(in.interpret)
}

// bytesOpener lets a body in memory be walked as a file is.
func bytesOpener(body []byte) func() (io.Reader, error) {
	return func() (io.Reader, error) { return bytes.NewReader(body), nil }
}
