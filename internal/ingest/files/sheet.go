package files

import (
	"encoding/xml"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

const (
	maxSheetRows = math.MaxInt32
	// sheetDigits is how many digits a spreadsheet keeps of a number.
	sheetDigits = 15
	// twoPlacesFormat is the built-in format 0.00.
	twoPlacesFormat = 2
	localLayout     = "2006-01-02T15:04:05.000"
)

var errLongCell = fmt.Errorf("a cell is longer than the limit of %d MiB", MaxLineBytes>>20)

// cellFormat is the part of a cell's number format that affects how its value is read.
type cellFormat struct {
	date bool
	// digits and places count the zeros of a format such as 000000 or 0.00. Names such as
	// 004200 and 9.10 are stored as numbers, and only the format keeps their zeros.
	digits, places int
}

var formatLiterals = regexp.MustCompile(`"[^"]*"|\[[^\]]*\]|[\\_*].|(?i)general`)

func formatOf(id int, code string) cellFormat {
	if id == twoPlacesFormat {
		code = "0.00"
	}
	if code == "" {
		return cellFormat{
			date: id >= 14 && id <= 22 || id >= 27 && id <= 36 || id >= 45 && id <= 47 || id >= 50 && id <= 58,
		}
	}
	if whole, fraction, _ := strings.Cut(code, "."); len(code) < 64 && strings.Trim(whole+fraction, "0") == "" {
		return cellFormat{digits: len(whole), places: len(fraction)}
	}
	return cellFormat{date: strings.ContainsAny(formatLiterals.ReplaceAllString(code, ""), "ymdhsYMDHS")}
}

// richText gathers a value or the runs of a string, without its phonetic guide.
type richText struct {
	content           []byte
	inValue, phonetic bool
}

var escapedChar = regexp.MustCompile(`_x[0-9A-Fa-f]{4}_`)

func (r *richText) take(token xml.Token) error {
	switch token := token.(type) {
	case xml.StartElement:
		r.inValue = token.Name.Local == "t" || token.Name.Local == "v"
		r.phonetic = r.phonetic || token.Name.Local == "rPh"
	case xml.EndElement:
		r.inValue = false
		r.phonetic = r.phonetic && token.Name.Local != "rPh"
	case xml.CharData:
		if r.inValue && !r.phonetic {
			r.content = append(r.content, token...)
			if len(r.content) > MaxLineBytes {
				return errLongCell
			}
		}
	}
	return nil
}

func (r *richText) finish() string {
	value := string(r.content)
	r.content = r.content[:0]
	if strings.Contains(value, "_x") {
		value = escapedChar.ReplaceAllStringFunc(value, func(escape string) string {
			char, _ := strconv.ParseUint(escape[2:6], 16, 16)
			return string(rune(char))
		})
	}
	return strings.TrimSpace(value)
}

// sheetReader turns a sheet's tokens into rows.
type sheetReader struct {
	book       *workbook
	headerLine int
	raw        rawRow
	rowBytes   int
	// The rest describes the open cell.
	content  richText
	column   int
	kind     string
	style    int
	computed bool
	valued   bool
}

func (w *workbook) rows(from sheet, headerLine int) grid {
	return func(yield func(*rawRow) error) error {
		r := sheetReader{book: w, headerLine: headerLine}
		return w.eachToken(from.part, func(token xml.Token) error {
			if err := r.content.take(token); err != nil {
				return &Error{Line: r.raw.line, Err: err}
			}
			switch token := token.(type) {
			case xml.StartElement:
				return r.start(token)
			case xml.EndElement:
				switch token.Name.Local {
				case "c":
					return r.endCell()
				case "row":
					return yield(&r.raw)
				}
			}
			return nil
		})
	}
}

func (r *sheetReader) start(e xml.StartElement) error {
	switch e.Name.Local {
	case "row":
		line := r.raw.line + 1
		if given := attribute(e, "r"); given != "" {
			line = number(given)
			if line <= r.raw.line {
				return errorAt(r.raw.line, "the workbook is damaged: the next row is numbered %.20q", given)
			}
		}
		r.raw = rawRow{line: line, cells: r.raw.cells[:0]}
		r.column = -1
		r.rowBytes = 0
	case "c":
		r.column++
		if column, _ := splitReference(attribute(e, "r")); column >= 0 {
			r.column = column
		}
		r.kind = attribute(e, "t")
		r.style = number(attribute(e, "s"))
		r.computed = false
		r.valued = false
		r.content.finish()
	case "f":
		r.computed = true
	case "v":
		r.valued = true
	case "mergeCell":
		// Only the first cell of a merge holds the value, so the rows under it would lose theirs.
		from, to, _ := strings.Cut(attribute(e, "ref"), ":")
		_, top := splitReference(from)
		if _, bottom := splitReference(to); bottom > top && top > r.headerLine {
			return errorAt(top, "the cells %.12s:%.12s are merged across rows; unmerge them and fill in each row", from,
				to)
		}
	}
	return nil
}

// splitReference reads a place such as AB12. The column counts from 0.
func splitReference(reference string) (column, row int) {
	letters := 0
	for ; letters < min(len(reference), 3) && reference[letters]-'A' < 26; letters++ {
		column = column*26 + int(reference[letters]-'A') + 1
	}
	return column - 1, number(reference[letters:])
}

func (r *sheetReader) endCell() error {
	value := r.value(r.content.finish())
	if value.text == "" {
		return nil
	}
	r.rowBytes += len(value.text)
	if r.rowBytes > MaxLineBytes {
		return errorAt(r.raw.line, "the row is longer than the limit of %d MiB", MaxLineBytes>>20)
	}
	if r.column < 0 || r.column >= MaxColumns {
		r.raw.err = errTooWide
		return nil
	}
	for len(r.raw.cells) <= r.column {
		r.raw.cells = append(r.raw.cells, cell{})
	}
	r.raw.cells[r.column] = value
	return nil
}

func (r *sheetReader) value(text string) cell {
	switch {
	case text == "" && r.computed && (!r.valued || r.kind != "str"):
		return cell{"a formula with no saved result; open the workbook and save it again", brokenCell}
	case text == "":
		return cell{}
	case r.kind == "s":
		return r.book.sharedCell(number(text))
	case r.kind == "b":
		return cell{strconv.FormatBool(text == "1"), stringCell}
	case r.kind == "e" && text != "#N/A":
		return cell{"the spreadsheet error " + text, brokenCell}
	case r.kind != "" && r.kind != "n":
		return cell{text: text}
	}
	var shown cellFormat
	if r.style >= 0 && r.style < len(r.book.formats) {
		shown = r.book.formats[r.style]
	}
	return r.book.numberCell(text, shown)
}

func (w *workbook) sharedCell(index int) cell {
	if index < 0 || index >= len(w.sharedEnds) {
		return cell{"text that the workbook has lost", brokenCell}
	}
	start := uint32(0)
	if index > 0 {
		start = w.sharedEnds[index-1]
	}
	return cell{text: string(w.shared[start:w.sharedEnds[index]])}
}

func (w *workbook) numberCell(text string, shown cellFormat) cell {
	value, err := exact.ParseDecimal(text)
	if err != nil {
		return cell{fmt.Sprintf("%.40q, which is no number", text), brokenCell}
	}
	if shown.date {
		return w.dateCell(value)
	}
	// A sheet stores a binary float, and writes 0.1 as 0.10000000000000001. The
	// shortest decimal that gives the same float is the one that was typed.
	mantissa, _, _ := strings.Cut(strings.ToLower(text), "e")
	if digits := strings.TrimLeft(strings.Replace(mantissa, ".", "", 1), "-0"); !allDigits(text) && len(digits) <= 17 {
		if stored, err := strconv.ParseFloat(text, 64); err == nil {
			text = strconv.FormatFloat(stored, 'f', -1, 64)
		}
	}
	if allDigits(text) && len(text) > sheetDigits {
		return cell{text, floatCell}
	}
	return cell{shown.pad(text), numberCell}
}

// pad adds the zeros that the format shows. It never rounds.
func (f cellFormat) pad(text string) string {
	whole, fraction, _ := strings.Cut(text, ".")
	if !allDigits(whole) || !allDigits(fraction) {
		return text
	}
	whole = strings.Repeat("0", max(0, f.digits-len(whole))) + whole
	fraction += strings.Repeat("0", max(0, f.places-len(fraction)))
	if fraction == "" {
		return whole
	}
	return whole + "." + fraction
}

// dateCell rounds to the millisecond, as spreadsheets do, because 09:20 is stored as slightly less than 09:20.
func (w *workbook) dateCell(days *big.Rat) cell {
	epoch := time.Date(1899, time.December, 30, 0, 0, 0, 0, time.UTC)
	if w.since1904 {
		epoch = time.Date(1904, time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	ms := exact.Scale(days.Mul(days, big.NewRat(timeline.Day, 1)), 0)
	if ms.Sign() < 0 || ms.BitLen() > 48 {
		return cell{"a date out of range", brokenCell}
	}
	at := time.UnixMilli(epoch.UnixMilli() + ms.Int64()).UTC()
	if ms.Int64() < timeline.Day {
		return cell{at.Format(time.TimeOnly), stringCell}
	}
	return cell{at.Format(localLayout), stringCell}
}
