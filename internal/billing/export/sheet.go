package export

import (
	"fmt"
	"strings"
	"time"
	"unicode"

	"codeberg.org/go-pdf/fpdf"
	"golang.org/x/image/font/gofont/gobold"
	"golang.org/x/image/font/gofont/goregular"
	"golang.org/x/image/font/sfnt"
	"golang.org/x/text/unicode/norm"
)

// An A4 page, in millimetres.
const (
	marginMM = 20.0
	rightMM  = 190.0
	bottomMM = 272.0
)

const family = "go"

// Shades of grey.
const (
	ink      = 30
	muted    = 105
	hairline = 215
)

type style struct {
	weight            string
	points, leadingMM float64
	grey              int
}

var (
	titleStyle  = style{"B", 22, 10, ink}
	nameStyle   = style{"", 13, 6.5, ink}
	strongStyle = style{"B", 11, 6.5, ink}
	bodyStyle   = style{"", 9.5, 5, ink}
	mutedStyle  = style{"", 9.5, 5, muted}
	labelStyle  = style{"B", 7.5, 5, muted}
	smallStyle  = style{"", 7.5, 3.8, muted}
)

// cell is text that wraps between two edges.
type cell struct {
	style
	leftMM, rightMM float64
	align, text     string
}

// sheet lays out rows of cells. It breaks pages only when asked, so that no row is split.
type sheet struct {
	*fpdf.Fpdf
	glyphs *sfnt.Font
}

// newSheet takes its date as an argument, so that one invoice always gives the same bytes.
func newSheet(date time.Time) (*sheet, error) {
	glyphs, err := sfnt.Parse(goregular.TTF)
	s := &sheet{fpdf.New("P", "mm", "A4", ""), glyphs}
	s.AliasNbPages("\uFFFF") // The default, {nb}, would be replaced inside a name too.
	s.AddUTF8FontFromBytes(family, "", goregular.TTF)
	s.AddUTF8FontFromBytes(family, "B", gobold.TTF)
	s.SetMargins(marginMM, marginMM, marginMM)
	s.SetCellMargin(0)
	s.SetAutoPageBreak(false, 0)
	s.SetCatalogSort(true)
	s.SetCreationDate(date)
	s.SetModificationDate(date)
	if err != nil {
		return s, fmt.Errorf("read the font: %w", err)
	}
	return s, nil
}

// legible replaces each character that the font lacks with its code point, so that two
// different names never look the same.
func (s *sheet) legible(text string) string {
	var out strings.Builder
	for _, r := range norm.NFC.String(text) {
		if glyph, err := s.glyphs.GlyphIndex(nil, r); err != nil || glyph == 0 || unicode.IsControl(r) {
			fmt.Fprintf(&out, "[U+%04X]", r)
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}

// wrap also makes the cell's style the current one.
func (s *sheet) wrap(c cell) []string {
	s.SetFont(family, c.weight, c.points)
	s.SetTextColor(c.grey, c.grey, c.grey)
	return s.SplitText(s.legible(c.text), c.rightMM-c.leftMM-2)
}

func (s *sheet) height(cells ...cell) (heightMM float64) {
	for _, c := range cells {
		heightMM = max(heightMM, float64(len(s.wrap(c)))*c.leadingMM)
	}
	return heightMM
}

func (s *sheet) row(cells ...cell) {
	top := s.GetY()
	for _, c := range cells {
		for i, line := range s.wrap(c) {
			s.SetXY(c.leftMM, top+float64(i)*c.leadingMM)
			s.CellFormat(c.rightMM-c.leftMM, c.leadingMM, line, "", 0, c.align, false, 0, "")
		}
	}
	s.SetY(top + s.height(cells...))
}

func (s *sheet) write(as style, leftMM, rightMM float64, align, text string) {
	s.row(cell{as, leftMM, rightMM, align, text})
}

func (s *sheet) rule(leftMM float64, grey int) {
	const gapMM = 1.4
	y := s.GetY() + gapMM
	s.SetDrawColor(grey, grey, grey)
	s.Line(leftMM, y, rightMM, y)
	s.SetY(y + gapMM)
}

// makeRoom starts a new page if a height doesn't fit on this one, and reports whether it did.
func (s *sheet) makeRoom(heightMM float64) bool {
	full := s.GetY()+heightMM > bottomMM
	if full {
		s.AddPage()
	}
	return full
}
