// Package files reads usage records from files and request bodies.
//
// Every format is first reduced to rows of cells, and one mapping turns those into records, so
// the flags mean the same for all formats. A file is read three times: to hash it and detect its
// encoding, to detect how it writes dates and numbers, and to yield its records. So a date in
// the last row can decide how the first is read, and an ambiguous file yields no records at all.
//
// Only syntax is checked here. The caller checks ranges and sizes, and checks records against the catalog.
package files

import (
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Limits on input, all well above real use.
const (
	// MaxLineBytes bounds a row of text, a cell of a workbook, and a JSON record.
	MaxLineBytes = 1 << 20
	// MaxColumns bounds the cells of a row and the members of a JSON record.
	MaxColumns = 4096
	// MaxFileBytes bounds a file once it is decompressed.
	MaxFileBytes = 256 << 30
	// MaxExpansion bounds decompressed over compressed size, past the first expansionGrace bytes.
	MaxExpansion   = 500
	expansionGrace = 64 << 20
)

// Row is one record, or the reason that there is none. With --measure, a row
// of the file gives several.
type Row struct {
	// Record is safe to keep. Its Quantity is a plain decimal, perhaps with an exponent.
	Record usage.Record
	// Index counts the Rows before this one.
	Index int
	// Line is where the row starts, from 1. In Parquet it is the row's number, and in a Prometheus answer the sample's.
	Line int
	// Err is why this one row cannot be read. It does not include the file or line.
	Err error
	// FallbackID is the id to use for an amount that has none. Only ReadFile sets it. Two identical
	// rows of a file get different ids, and the same row in a copy of the file gets the same id.
	FallbackID string
	// JSON is the record as it was written, if it was JSON.
	JSON string
	// Export is set on each record of a cloud's bill, FOCUS included. Such a record has the
	// attribute billing_period, and billing_account if the export names one.
	Export bool

	// rivals names the columns that are measured as the record's resource, if there are several.
	rivals string
}

// Error is a fault that makes a whole input unreadable.
type Error struct {
	// Path is empty for a request body.
	Path string
	// Line is 0 if the fault is on no line.
	Line int
	Err  error
}

func (e *Error) Error() string {
	switch {
	case e.Path != "" && e.Line > 0:
		return fmt.Sprintf("%s:%d: %v", e.Path, e.Line, e.Err)
	case e.Path != "":
		return fmt.Sprintf("%s: %v", e.Path, e.Err)
	case e.Line > 0:
		return fmt.Sprintf("line %d: %v", e.Line, e.Err)
	}
	return e.Err.Error()
}

func (e *Error) Unwrap() error { return e.Err }

func errorAt(line int, format string, arguments ...any) error {
	return &Error{Line: line, Err: fmt.Errorf(format, arguments...)}
}

// cellKind says what the file's format tells about a cell's type.
type cellKind uint8

const (
	// textCell is untyped text, as in CSV. It may be a number or a date in any locale, or a word such as NULL.
	textCell cellKind = iota
	// stringCell is a string in a format that has a real null, so the text "NULL" is just text.
	stringCell
	// numberCell is a plain decimal from a format that has numbers.
	numberCell
	// floatCell is a numberCell too large for its format to have kept every digit.
	floatCell
	// nestedCell is a JSON object or array.
	nestedCell
	// brokenCell has no value, and its text says why.
	brokenCell
)

type cell struct {
	text string
	kind cellKind
}

// rawRow is a row before it is interpreted. Its cells last until the next row.
type rawRow struct {
	line int
	// place is the row's position, for its FallbackID. It is unique within the input and independent of the flags.
	place  int
	cells  []cell
	layout *layout
	json   string
	err    error
}

// document is an input whose format is known. It can be walked more than once.
type document struct {
	walk func(yield func(*rawRow) error) error
	// part names the sheet, if the file has several.
	part string
	// regional is set if the format suggests a European locale, in which 1.234 may mean 1234.
	regional bool
	// warnings are what the input says about itself. They are known after a walk.
	warnings []string
}
