package files

import (
	"archive/zip"
	"bufio"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
)

// A workbook stores its strings and styles apart from its cells, so they must be held in memory. These bound them.
const (
	maxSharedBytes = 256 << 20
	maxPartEntries = 1 << 17
)

// workbook is a streaming xlsx reader.
//
// excelize can stream a sheet too, but then gives no cell's type or format, so a date can't be
// told from a number. Asking for the formats makes it load the whole sheet: for 100,000 rows that
// took 642 MB and 2.4 times the CPU, against 31 MB here. See docs/performance.md.
type workbook struct {
	archive *zip.Reader
	sheets  []sheet
	// shared is every shared string, joined; sharedEnds is where each one ends.
	shared     []byte
	sharedEnds []uint32
	formats    []cellFormat
	since1904  bool
}

type sheet struct {
	name, part string
	hidden     bool
}

func openWorkbook(source io.ReaderAt, size int64, s *settings) (*document, error) {
	archive, err := zip.NewReader(source, size)
	if err != nil {
		return nil, fmt.Errorf("the workbook or zip archive is damaged: %w", err)
	}
	book := &workbook{archive: archive}
	if err := book.load(); err != nil {
		return nil, err
	}
	chosen, header, err := book.choose(s)
	if err != nil {
		return nil, err
	}
	if err := header.check(); err != nil {
		return nil, err
	}
	rows := table{mapping: &s.mapping, heading: header}
	return &document{
		walk: func(yield func(*rawRow) error) error { return rows.walk(book.rows(chosen, header.line), yield) },
		part: chosen.name,
	}, nil
}

// choose returns the sheet that --sheet names, or else the only visible one that holds usage.
func (w *workbook) choose(s *settings) (chosen sheet, best heading, err error) {
	var all, fitting []string
	named := false
	for _, candidate := range w.sheets {
		all = append(all, candidate.name)
		if s.sheet == "" && candidate.hidden || s.sheet != "" && normalize(s.sheet) != normalize(candidate.name) {
			continue
		}
		found, err := findHeading(w.rows(candidate, maxSheetRows), &s.mapping)
		if err != nil {
			return chosen, best, err
		}
		if found.fits() {
			fitting = append(fitting, candidate.name)
		}
		if !named || found.beats(best) {
			chosen = candidate
			best = found
			named = true
		}
	}
	if !named {
		return chosen, best, fmt.Errorf("the workbook has the sheets %q; choose one with --sheet", all)
	}
	if len(fitting) > 1 {
		return chosen, best, fmt.Errorf("the sheets %q all hold usage; choose one with --sheet", fitting)
	}
	return chosen, best, nil
}

func (w *workbook) load() error {
	const main = "xl/workbook.xml"
	if w.find(main) == nil {
		return errors.New("it is a zip archive but no xlsx workbook; unpack it, or save it as .xlsx or CSV")
	}
	parts := map[string]string{}
	var sharedPart, stylesPart string
	err := w.eachElement("xl/_rels/workbook.xml.rels", func(e xml.StartElement) {
		target := attribute(e, "Target")
		if !strings.HasPrefix(target, "/") {
			target = path.Join("xl", target)
		}
		target = strings.TrimPrefix(target, "/")
		switch path.Base(attribute(e, "Type")) {
		case "worksheet":
			parts[attribute(e, "Id")] = target
		case "sharedStrings":
			sharedPart = target
		case "styles":
			stylesPart = target
		}
	})
	if err != nil {
		return err
	}
	err = w.eachElement(main, func(e xml.StartElement) {
		if part := parts[attribute(e, "id")]; e.Name.Local == "sheet" && part != "" {
			state := attribute(e, "state")
			w.sheets = append(w.sheets, sheet{attribute(e, "name"), part, state != "" && state != "visible"})
		} else if since := attribute(e, "date1904"); since == "1" || since == "true" {
			w.since1904 = true
		}
	})
	if err == nil && stylesPart != "" {
		err = w.loadFormats(stylesPart)
	}
	if err == nil && sharedPart != "" {
		err = w.loadShared(sharedPart)
	}
	return err
}

func (w *workbook) loadFormats(part string) error {
	codes := map[int]string{}
	inCells := false
	return w.eachElement(part, func(e xml.StartElement) {
		switch id := number(attribute(e, "numFmtId")); e.Name.Local {
		case "numFmt":
			if _, known := codes[id]; !known {
				codes[id] = attribute(e, "formatCode")
			}
		case "cellXfs", "cellStyleXfs":
			inCells = e.Name.Local == "cellXfs"
		case "xf":
			if inCells {
				w.formats = append(w.formats, formatOf(id, codes[id]))
			}
		}
	})
}

func (w *workbook) loadShared(part string) error {
	var content richText
	return w.eachToken(part, func(token xml.Token) error {
		if err := content.take(token); err != nil {
			return err
		}
		if end, ok := token.(xml.EndElement); ok && end.Name.Local == "si" {
			w.shared = append(w.shared, content.finish()...)
			w.sharedEnds = append(w.sharedEnds, uint32(len(w.shared)))
		}
		if len(w.shared)+4*len(w.sharedEnds) > maxSharedBytes {
			return fmt.Errorf("the workbook has more than the limit of %d MiB of distinct text; save it as CSV",
				maxSharedBytes>>20)
		}
		return nil
	})
}

func (w *workbook) find(name string) *zip.File {
	at := slices.IndexFunc(w.archive.File, func(f *zip.File) bool { return strings.EqualFold(f.Name, name) })
	if at < 0 {
		return nil
	}
	return w.archive.File[at]
}

// eachElement walks one of the small parts that describe the workbook.
func (w *workbook) eachElement(name string, visit func(xml.StartElement)) error {
	if part := w.find(name); part != nil && part.UncompressedSize64 > maxSharedBytes {
		return fmt.Errorf("the workbook's %s is larger than the limit of %d MiB", name, maxSharedBytes>>20)
	}
	return w.eachToken(name, func(token xml.Token) error {
		if start, ok := token.(xml.StartElement); ok {
			visit(start)
		}
		if max(len(w.sheets), len(w.formats)) > maxPartEntries {
			return fmt.Errorf("the workbook has more than the limit of %d sheets or styles", maxPartEntries)
		}
		return nil
	})
}

func (w *workbook) eachToken(name string, visit func(xml.Token) error) error {
	part := w.find(name)
	if part == nil {
		return fmt.Errorf("the workbook is damaged: it has no %s", name)
	}
	// The zip reader fails if a part is longer than it claims.
	if err := checkExpansion(int64(part.UncompressedSize64), int64(part.CompressedSize64)); err != nil {
		return err
	}
	content, err := part.Open()
	if err != nil {
		return fmt.Errorf("the workbook is damaged: %s: %w", name, err)
	}
	defer content.Close()
	budget := &io.LimitedReader{R: content}
	decoder := xml.NewDecoder(bufio.NewReader(budget))
	for depth := 0; ; {
		budget.N = 2 * MaxLineBytes
		token, err := decoder.RawToken()
		switch token.(type) {
		case xml.StartElement:
			depth++
		case xml.EndElement:
			depth--
		}
		switch {
		case budget.N == 0:
			return errLongCell
		case errors.Is(err, io.EOF) && depth == 0:
			return nil
		case err != nil:
			return fmt.Errorf("the workbook is damaged: %s: %w", name, err)
		}
		if err := visit(token); err != nil {
			return err
		}
	}
}

func attribute(e xml.StartElement, name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}
