package export

import (
	"bytes"
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
)

// The left edges of the table's columns, in millimetres.
const (
	numberAt      = marginMM
	descriptionAt = numberAt + 10
	quantityAt    = 108.0
	amountAt      = 152.0
	totalsAt      = 100.0
)

type invoicePage struct {
	*sheet
	invoice *ledger.Invoice
}

func writePDF(invoice *ledger.Invoice, issuer string) ([]byte, error) {
	s, err := newSheet(cmp.Or(invoice.IssuedAt, invoice.Start))
	if err != nil {
		return nil, err
	}
	p := invoicePage{s, invoice}
	p.SetTitle(p.title()+", "+invoice.Account, true)
	p.AddPage()
	p.heading(issuer)
	p.table()
	p.totals()
	p.notes()
	for page := range p.PageCount() {
		p.SetPage(page + 1)
		p.footer()
	}
	var body bytes.Buffer
	if err := p.Output(&body); err != nil {
		return nil, fmt.Errorf("write the PDF of %s: %w", invoice.Name(), err)
	}
	return body.Bytes(), nil
}

func (p invoicePage) title() string {
	switch {
	case p.invoice.Number == 0:
		return "Draft invoice"
	case p.invoice.Kind == ledger.CreditNote:
		return "Credit note " + p.invoice.Reference()
	}
	return "Invoice " + p.invoice.Reference()
}

// period formats a span. If it is whole days, it shows the last day and not the midnight after it.
func (p invoicePage) period(start, end time.Time) string {
	const date = "2 Jan 2006"
	zone := p.invoice.Zone()
	start = start.In(zone)
	end = end.In(zone)
	if start.Format("1504")+end.Format("1504") == "00000000" {
		return start.Format(date) + " – " + end.Add(-time.Second).Format(date)
	}
	return start.Format(date+" 15:04") + " – " + end.Format(date+" 15:04")
}

func (p invoicePage) heading(issuer string) {
	invoice := p.invoice
	p.write(titleStyle, marginMM, 115, "L", p.title())
	left := p.GetY()
	p.SetY(marginMM + 2)
	p.write(strongStyle, 120, rightMM, "R", issuer)
	p.SetY(max(left, p.GetY()) + 10)
	top := p.GetY()
	p.write(labelStyle, marginMM, totalsAt-6, "L", "BILLED TO")
	p.write(nameStyle, marginMM, totalsAt-6, "L", invoice.Account)
	left = p.GetY()
	p.SetY(top)
	fact := func(label, value string) {
		p.row(cell{mutedStyle, totalsAt, totalsAt + 22, "L", label}, cell{
			bodyStyle, totalsAt + 22, rightMM, "R", value,
		})
	}
	fact("Period", p.period(invoice.Start, invoice.End))
	for _, pause := range invoice.Pauses {
		fact("Paused", p.period(pause.Start, pause.End))
	}
	fact("Time zone", invoice.Timezone)
	if !invoice.IssuedAt.IsZero() {
		fact("Issued", invoice.IssuedAt.In(invoice.Zone()).Format("2 Jan 2006"))
	}
	if invoice.Status != ledger.Issued {
		fact("Status", strings.ToUpper(string(invoice.Status)))
	}
	if invoice.Voids != 0 {
		fact("Reverses", "Invoice "+strconv.Itoa(invoice.Voids))
	}
	if invoice.Replaces != 0 {
		fact("Replaces", "Invoice "+strconv.Itoa(invoice.Replaces))
	}
	p.SetY(max(left, p.GetY()) + 10)
}

func (p invoicePage) columns() {
	p.row(
		cell{labelStyle, numberAt, descriptionAt, "L", "#"},
		cell{labelStyle, descriptionAt, quantityAt, "L", "DESCRIPTION"},
		cell{
			labelStyle,
			quantityAt,
			amountAt,
			"R",
			"QUANTITY",
		},
		cell{labelStyle, amountAt, rightMM, "R", "AMOUNT, " + p.invoice.Currency},
	)
	p.rule(marginMM, ink)
}

func (p invoicePage) table() {
	p.columns()
	for i, line := range p.invoice.Lines {
		quantity := grouped(line.Quantity)
		kind := line.Rated().Kind
		if kind == rating.FeeLine || kind == rating.MinimumLine || kind == rating.TaxLine ||
			kind == rating.DiscountLine ||
			quantity == "0" && line.Unit == "" {
			quantity = ""
		}
		name := line.Name
		if line.Scope != "" {
			name += " · " + line.Scope
		}
		figures := []cell{
			{
				mutedStyle,
				numberAt,
				descriptionAt,
				"L",
				strconv.Itoa(i + 1),
			},
			{bodyStyle, descriptionAt, quantityAt, "L", name},
			{bodyStyle, quantityAt, amountAt, "R", quantity},
			{bodyStyle, amountAt, rightMM, "R", grouped(line.Amount.String())},
		}
		details := []cell{
			{smallStyle, descriptionAt, quantityAt, "L", p.detail(line)},
			{smallStyle, quantityAt, amountAt, "R", line.Unit},
		}
		needed := p.height(figures...) + p.height(details...)
		if i == len(p.invoice.Lines)-1 {
			needed += 3 * strongStyle.leadingMM // keep the last line on the same page as the total
		}
		if p.makeRoom(needed) {
			p.columns()
		}
		p.row(figures...)
		p.row(details...)
		p.rule(marginMM, hairline)
	}
	if len(p.invoice.Lines) == 0 {
		p.write(mutedStyle, descriptionAt, rightMM, "L", "Nothing to bill.")
		p.rule(marginMM, hairline)
	}
}

func (p invoicePage) detail(line ledger.Line) string {
	var parts []string
	switch kind := line.Rated().Kind; {
	case line.SettlesAdvance():
		parts = append(parts, fmt.Sprintf("Billed in advance on invoice %d", line.Adjusts))
	case line.Adjusts != 0:
		parts = append(parts, fmt.Sprintf("Adjusts the %s on invoice %d", kind, line.Adjusts))
	case kind == rating.TaxLine:
		parts = append(parts, p.invoice.TaxRate+"% of the lines above")
	case kind == rating.MinimumLine:
		parts = append(parts, "Makes up the plan's minimum")
	case line.Resource != "":
		parts = append(parts, fmt.Sprintf("%s, %s", line.Resource, kind))
	case string(kind) != line.Name:
		parts = append(parts, string(kind))
	}
	if line.Plan != "" {
		parts = append(parts, "plan "+line.Plan+" from "+line.From.In(p.invoice.Zone()).Format("2 Jan"))
	}
	return strings.Join(parts, " · ")
}

func (p invoicePage) totals() {
	invoice := p.invoice
	sum := func(s style, label, amount string) {
		cells := []cell{{s, totalsAt, amountAt - 12, "L", label}, {s, amountAt - 12, rightMM, "R", amount}}
		p.makeRoom(p.height(cells...))
		p.row(cells...)
	}
	p.Ln(1)
	sum(strongStyle, "Total", invoice.Currency+" "+grouped(invoice.Total.String()))
	for _, draw := range invoice.Prepaid {
		sum(bodyStyle, "Prepaid: "+draw.Title(), grouped(draw.Amount.Neg().String()))
	}
	if len(invoice.Prepaid) > 0 {
		p.rule(totalsAt, ink)
		sum(strongStyle, "Due", invoice.Currency+" "+grouped(invoice.Due.String()))
	}
}

func (p invoicePage) notes() {
	var notes []string
	if p.invoice.Reason != "" {
		notes = append(notes, "Reason: "+p.invoice.Reason)
	}
	if p.invoice.Advance {
		notes = append(notes, "The fee is billed in advance. It is taken off the invoice at the end of the period.")
	}
	for _, a := range p.invoice.Adjustments {
		notes = append(notes, fmt.Sprintf("Invoice %d (%s) was rated again at its own prices. "+
			"Only the difference is billed here, with the change in its tax.", a.Invoice, p.period(a.Start, a.End)))
	}
	for _, u := range p.invoice.Unpriced {
		notes = append(notes,
			fmt.Sprintf("The use of %s:%s has no price yet, and will be billed as an adjustment.", u.Image, u.Version))
	}
	p.Ln(8)
	for _, note := range notes {
		c := cell{smallStyle, marginMM, rightMM, "L", note}
		p.makeRoom(p.height(c))
		p.row(c)
	}
}

func (p invoicePage) footer() {
	p.SetY(bottomMM + 6)
	p.row(cell{
		smallStyle,
		marginMM,
		amountAt,
		"L",
		fmt.Sprintf("%s · catalog version %d", p.title(), p.invoice.CatalogVersion),
	}, cell{smallStyle, amountAt, rightMM, "R", fmt.Sprintf("Page %d of %d", p.PageNo(), p.PageCount())})
}

// grouped formats a decimal with thousands separators and a typographic minus.
func grouped(decimal string) string {
	digits, negative := strings.CutPrefix(decimal, "-")
	whole, _, _ := strings.Cut(digits, ".")
	for at := len(whole) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	if negative {
		return "−" + digits
	}
	return digits
}
