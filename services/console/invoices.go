package console

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/billing/export"
	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/review"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

const (
	// booksPerPage is small because each account's draft is rated to show it.
	booksPerPage   = 12
	recordsPerPage = 25
	periodsPerPage = 12
)

// ledgerView is an account's documents, newest first.
type ledgerView struct {
	Account        string
	Drafts, Issued []*invoicing.Statement
}

func newLedgerView(account string, statements []invoicing.Statement) ledgerView {
	b := ledgerView{Account: account}
	for i := range slices.Backward(statements) {
		if s := &statements[i]; s.Status == ledger.Draft {
			b.Drafts = append(b.Drafts, s)
		} else {
			b.Issued = append(b.Issued, s)
		}
	}
	return b
}

type booksPage struct {
	Books []ledgerView
	Pager pager
}

type bookPage struct {
	ledgerView
	Pager   pager
	Credits []invoicing.Credit
}

func (c *console) invoices(v *pageRequest) error {
	session := c.Invoicing.NewSession(v.ctx)
	names, err := session.Accounts(v.ctx, v.Account)
	if err != nil {
		return err
	}
	var all booksPage
	if v.Account == "" {
		names, all.Pager = paged(v, "page", booksPerPage,
			slices.DeleteFunc(names, func(name string) bool { return !v.matches(name) }))
	}
	lists, err := session.List(v.ctx, names, "")
	if err != nil {
		return err
	}
	for i, list := range lists {
		b := newLedgerView(names[i], list)
		// A list leaves out the forecast.
		if len(b.Drafts) > 0 && b.Drafts[0].Error == "" && b.Drafts[0].Span().Contains(v.nowMs) {
			*b.Drafts[0], err = session.Show(v.ctx, b.Account, b.Drafts[0].Reference())
			if err != nil {
				return err
			}
		}
		all.Books = append(all.Books, b)
	}
	if v.Account == "" {
		return render(v, "books", "Invoices", all)
	}
	p := bookPage{ledgerView: all.Books[0]}
	p.Issued, p.Pager = paged(v, "page", 24, p.Issued)
	if c.Terms.Current().Catalog.Covers(v.Account) {
		p.Credits, err = c.Invoicing.Credits(v.ctx, v.Account)
		if err != nil {
			return err
		}
	}
	return render(v, "invoices", "Invoices", p)
}

type invoicePage struct {
	*invoicing.Statement
	Rows []invoiceRow
	// Review is of a draft's usage.
	Review review.Review
}

type invoiceRow struct {
	ledger.Line
	// Link is empty for a line that is only in the forecast.
	Link     string
	Forecast exact.Money
}

func invoiceTitle(reference string) string {
	if _, err := strconv.Atoi(reference); err != nil {
		return "Draft invoice"
	}
	return "Invoice " + reference
}

func (c *console) invoice(v *pageRequest) error {
	if err := v.needAccount(); err != nil {
		return err
	}
	statement, err := c.Invoicing.NewSession(v.ctx).Show(v.ctx, v.Account, cmp.Or(v.Query("invoice"), "draft"))
	if err != nil {
		return err
	}
	p := invoicePage{Statement: &statement}
	if statement.Status == ledger.Draft && v.Grant.Role == auth.Admin {
		p.Review, err = c.Reviewer.Review(v.ctx, v.Account, statement.Span())
		if err != nil {
			return err
		}
	}
	for i, line := range statement.Lines {
		p.Rows = append(p.Rows, invoiceRow{
			Line: line,
			Link: v.Link("line", "invoice", statement.Reference(), "line", lineName(statement.Lines, i)),
		})
	}
	if statement.Forecast != nil {
		next := 0
		for _, line := range statement.Forecast.Lines {
			at := slices.IndexFunc(p.Rows, func(row invoiceRow) bool {
				return row.Key() == line.Key() && row.Adjusts == line.Adjusts && row.Of == line.Of &&
					row.Posting == line.Posting
			})
			if at < 0 {
				at = next
				p.Rows = slices.Insert(p.Rows, next, invoiceRow{Line: line})
				p.Rows[at].Quantity = ""
				p.Rows[at].Amount = exact.Money{}
			}
			p.Rows[at].Forecast = line.Amount
			next = at + 1
		}
	}
	title := invoiceTitle(statement.Reference())
	if statement.Kind == ledger.CreditNote {
		title = "Credit note " + statement.Reference()
	}
	return render(v, "invoice", title, p)
}

// lineName returns how a link refers to a line: by name if that is unique, because a draft's line numbers can change.
func lineName(lines []ledger.Line, index int) string {
	name := lines[index].Name
	_, err := strconv.Atoi(name)
	named := func(line ledger.Line) bool { return line.Name == name }
	if err == nil || slices.ContainsFunc(lines[:index], named) || slices.ContainsFunc(lines[index+1:], named) {
		return strconv.Itoa(index + 1)
	}
	return name
}

type linePage struct {
	invoicing.Explanation
	InvoiceTitle string
	Splits       []portions
	PeriodPager  pager
	// Limited is set if the periods have an allowance. Narrowed is set if only one period's records are listed.
	Limited, Narrowed bool
	List              recordList
}

type portions struct {
	By   string
	Rows []rating.Portion
}

// recordList is a page of records, for the template that shows them.
type recordList struct {
	Request *pageRequest
	Records []store.StoredRecord
	Pager   pager
}

func (c *console) line(v *pageRequest) error {
	if err := v.needAccount(); err != nil {
		return err
	}
	within := httpapi.Range{From: v.Query("from"), To: v.Query("to")}
	e, err := c.Invoicing.NewSession(v.ctx).Explain(v.ctx, invoicing.Question{
		Account: v.Account, Invoice: cmp.Or(v.Query("invoice"), "draft"), Line: v.Query("line"),
		Offset: v.offset("records", recordsPerPage), Limit: recordsPerPage,
		Within: func(clock calendar.Clock) (timeline.Span, error) { return within.On(clock, timeline.Always) },
	})
	if err != nil {
		return err
	}
	p := linePage{
		Explanation:  e,
		InvoiceTitle: invoiceTitle(e.Invoice),
		Narrowed:     within != httpapi.Range{},
		Limited: slices.ContainsFunc(e.Periods, func(period rating.ExplainedPeriod) bool {
			return exact.ReadShown(period.Limit).Sign() != 0
		}),
		List: recordList{v, e.Records, v.pager("records", recordsPerPage, e.MoreRecords)},
	}
	for _, split := range []portions{{"cloud", e.Clouds}, {"user", e.Users}} {
		if len(split.Rows) > 0 {
			p.Splits = append(p.Splits, split)
		}
	}
	p.Periods, p.PeriodPager = paged(v, "periods", periodsPerPage, e.Periods)
	return render(v, "line", e.Line.Label(), p)
}

func (c *console) download(v *pageRequest) error {
	if err := v.needAccount(); err != nil {
		return err
	}
	format := export.Format(v.Query("format"))
	if !slices.Contains([]export.Format{export.PDF, export.UBL, export.CSV, export.FOCUS}, format) {
		return errs.Invalid("format %q is not pdf, ubl, csv or focus", format)
	}
	file, err := c.Invoicing.NewSession(v.ctx).
		Export(v.ctx, v.Account, cmp.Or(v.Query("invoice"), "draft"), format)
	if err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", file.ContentType)
	v.w.Header().Set("Content-Disposition", httpapi.Attachment(file.Name))
	_, _ = v.w.Write(file.Body) // it fails only if the browser has disconnected
	return nil
}
