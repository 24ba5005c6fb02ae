package notifier

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// message is an event, with its text for people.
type message struct {
	id, kind, account string
	subject           string
	// recipient, if set, is the one address that a mail goes to.
	recipient string
	time      time.Time
	payload   json.RawMessage
	// title and each of details are one line of plain text.
	title   string
	details []string
	// alert is empty for an invoice.
	alert alert.Event
	// invoice is empty for an alert, and for a reminder, which has the number of its invoice in remindsOf.
	invoice   ledger.Event
	remindsOf int
	// resends counts how often a user has had it sent again.
	resends int
}

const maxDetails = 200

// newMessage builds the text for an event. An event that it can't parse is still forwarded, with its type as the title.
func newMessage(family bus.Family, stored bus.Stored[json.RawMessage]) *message {
	m := &message{
		id:      stored.ID,
		kind:    stored.Type,
		subject: stored.Subject,
		time:    stored.Time.UTC(),
		payload: stored.Data,
		title:   stored.Type + " on " + stored.Subject,
	}
	if family == bus.Alerts && json.Unmarshal(stored.Data, &m.alert) == nil {
		m.describeAlert()
	} else if family == bus.Invoices && m.readInvoice() {
		m.describeInvoice()
	}
	m.title = oneLine(m.title)
	if len(m.details) > maxDetails {
		m.details = append(m.details[:maxDetails], fmt.Sprintf("and %d more lines", len(m.details)-maxDetails))
	}
	for i := range m.details {
		m.details[i] = oneLine(m.details[i])
	}
	return m
}

func (m *message) describeAlert() {
	e := m.alert
	m.id = cmp.Or(m.id, e.ID)
	m.account = e.Account
	m.title = e.Summary
	m.details = []string{"Firing since: " + e.Since.Format(time.RFC3339)}
	if e.State == alert.Resolved {
		m.details = append(m.details, "Resolved at: "+e.Time.Format(time.RFC3339))
	} else if e.Action != "" {
		m.details = append(m.details, fmt.Sprintf("Action: %s, for an excess of %s %s", e.Action, e.Excess, e.Unit))
	}
	if e.TargetCloud != "" {
		m.details = append(m.details, "Most headroom: "+e.TargetCloud)
	}
}

// readInvoice reports whether the event could be read. If only part of it could, that still says whose it is.
func (m *message) readInvoice() bool {
	var event ledger.Event
	err := json.Unmarshal(m.payload, &event)
	m.id = cmp.Or(m.id, event.ID)
	m.account = event.Account
	if err == nil {
		m.invoice = event
	}
	return err == nil
}

func (m *message) describeInvoice() {
	invoice := &m.invoice.Invoice
	number := strconv.Itoa(invoice.Number)
	if invoice.DocumentNumber != "" && invoice.DocumentNumber != invoice.Name() {
		number = invoice.DocumentNumber
	}
	noun := "Invoice"
	if invoice.Kind == ledger.CreditNote {
		noun = "Credit note"
	}
	m.title = fmt.Sprintf("%s %s for %s is %s: %s %s",
		noun, number, m.account, strings.TrimPrefix(m.kind, "headroom.invoice."), invoice.Total, invoice.Currency)
	if payment := m.invoice.Payment; m.kind == ledger.PaymentEvent && payment != nil {
		m.title = fmt.Sprintf("Invoice %s for %s has a payment of %s %s, which leaves %s",
			number, m.account, payment.Amount, invoice.Currency, invoice.Outstanding)
	}
	m.details = []string{
		fmt.Sprintf("From %s to %s", invoice.Start.Format(time.RFC3339), invoice.End.Format(time.RFC3339)),
	}
	for _, line := range invoice.Lines {
		name := line.Name
		if line.Kind == "credit" {
			name += " credit"
		}
		if line.Scope != "" {
			name += " (" + line.Scope + ")"
		}
		if line.Adjusts != 0 && line.Kind != "adjustment" {
			name += fmt.Sprintf(", billed in advance on invoice %d", line.Adjusts)
		}
		m.details = append(m.details,
			fmt.Sprintf("%s, quantity %s: %s %s", name, line.Quantity, line.Amount, invoice.Currency))
	}
}

// oneLine replaces control characters, so that a name can't inject a line or a header, or reverse the text's direction.
func oneLine(text string) string {
	return strings.Map(func(c rune) rune {
		if unicode.In(c, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control) {
			return ' '
		}
		return c
	}, text)
}
