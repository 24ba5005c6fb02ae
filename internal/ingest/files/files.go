// Package files reads usage records from files and request bodies.
//
// Every format is first reduced to rows of cells, and one mapping turns those
// into records, so the flags mean the same for all of them. A file is read
// three times: to digest it and learn its encoding, to learn how it writes
// dates and numbers, and to yield its records. So its last row can settle its
// first, and a file that cannot be read safely yields nothing at all.
//
// Only syntax is checked. Ranges, bounds and the catalog are the caller's.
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
	// Record's Quantity is a plain decimal, perhaps with an exponent. The record may be kept.
	Record usage.Record
	// Index counts the Rows before this one.
	Index int
	// Line is where the row starts, from 1. In Parquet it is the row's number.
	Line int
	// Err is why this row alone cannot be read. It does not name the place.
	Err error
	// FallbackID is the id for an amount that has none, set only by ReadFile. It
	// differs between twin rows, and not between copies of a file.
	FallbackID string
	// JSON is the record as it was written, if it was JSON.
	JSON string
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

// cellKind says how far a cell's text can be taken at its word.
type cellKind uint8

const (
	// textCell was typed or printed by somebody, in some locale.
	textCell cellKind = iota
	// stringCell is a string in a format that has a null of its own.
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
	// place is unique within the input, whatever the flags.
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
	// regional is set if the format hints that 1.234 may be a thousand and more.
	regional bool
}
