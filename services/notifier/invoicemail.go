package notifier

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/wneessen/go-mail"

	"github.com/headroom-metering/headroom/internal/billing/export"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
)

// This file mails each document to its own account, where mail.go tells fixed addresses of every event.

// prepareInvoiceMail checks a receiver of the type invoice_mail.
func (r *Receiver) prepareInvoiceMail(password string) error {
	server, err := r.mailServer(password)
	if err != nil {
		return err
	}
	if len(r.To) > 0 {
		return errors.New("invoice_mail takes no to: each mail goes to its account's billing.email")
	}
	if _, err := r.newInvoiceMail(); err != nil {
		return err
	}
	if err := checkReminders(r.Reminders); err != nil {
		return err
	}
	r.send = func(ctx context.Context, m *message, _ time.Time) error {
		email, err := r.composeInvoice(ctx, m)
		if err != nil {
			return err
		}
		err = server.send(ctx, email)
		_, refused := errors.AsType[refusedError](err)
		failure, answered := errors.AsType[*mail.SendError](err)
		if !refused && answered && failure.Reason == mail.ErrSMTPRcptTo {
			return deferredError{err}
		}
		return err
	}
	return nil
}

// mails reports whether an event has a document for the customer.
func (r *Receiver) mails(event *ledger.Event) bool {
	document := event.Document()
	return document != nil && (!r.SkipZero || document.Total.Sign() != 0 || document.Due.Sign() != 0)
}

func (r *Receiver) newInvoiceMail() (*mail.Msg, error) {
	email := mail.NewMsg(mail.WithNoDefaultUserAgent())
	if err := email.From(r.From); err != nil {
		return nil, fmt.Errorf("from: %w", err)
	}
	if r.ReplyTo == "" {
		return email, nil
	}
	if err := email.ReplyTo(r.ReplyTo); err != nil {
		return nil, fmt.Errorf("reply_to: %w", err)
	}
	return email, nil
}

// composeInvoice writes the mail for a document as it is now, which for a late one may be paid or void.
func (r *Receiver) composeInvoice(ctx context.Context, m *message) (*mail.Msg, error) {
	number := m.remindsOf
	if number == 0 {
		number = m.invoice.Document().Number
	}
	session := r.invoicing.NewSession(ctx)
	statement, err := session.Show(ctx, m.account, strconv.Itoa(number))
	if err != nil {
		return nil, err
	}
	document := &statement.Invoice
	if m.remindsOf != 0 && !document.Collectable() {
		return nil, refusedError{fmt.Errorf("%s is no longer outstanding", document.DocumentNumber)}
	}
	customer, err := r.invoicing.Customer(ctx, document)
	if err != nil {
		return nil, err
	}
	if customer.Email == "" {
		return nil, refusedError{fmt.Errorf("account %q has no billing.email", m.account)}
	}
	m.recipient = customer.Email
	email, err := r.newInvoiceMail()
	if err == nil {
		err = email.To(customer.Email)
	}
	if err != nil {
		return nil, refusedError{fmt.Errorf("address the mail: %w", err)}
	}
	subject, body := invoiceText(document, m.remindsOf != 0)
	email.Subject(subjectLine(subject))
	// A resend is asked for because the mail is wanted again, so a mailbox must not drop it as a repeat.
	email.SetMessageIDWithValue(fmt.Sprintf("%.16x@headroom", sha256.Sum256(fmt.Append(nil, r.Name, m.resends, m.id))))
	email.SetBodyString(mail.TypeTextPlain, body)
	for _, format := range []export.Format{export.PDF, export.UBL} {
		file, err := session.Export(ctx, m.account, strconv.Itoa(number), format)
		switch incomplete := errors.Is(err, export.ErrIncomplete); {
		case incomplete && r.RequireUBL:
			return nil, refusedError{err}
		case incomplete:
			r.invoicing.Log.Warn("an invoice is mailed without UBL", "receiver", r.Name, "error", err)
			continue
		case err != nil:
			return nil, deferredError{fmt.Errorf("write the %s: %w", format, err)}
		}
		contentType := mail.WithFileContentType(mail.ContentType(file.ContentType))
		if err := email.AttachReader(file.Name, bytes.NewReader(file.Body), contentType); err != nil {
			return nil, fmt.Errorf("attach %s: %w", file.Name, err)
		}
	}
	return email, nil
}

func invoiceText(document *ledger.Invoice, reminder bool) (subject, body string) {
	issuer := cmp.Or(document.Issuer, &ledger.Party{})
	money := func(amount fmt.Stringer) string { return document.Currency + " " + amount.String() }
	name := "Invoice " + document.DocumentNumber
	if document.Kind == ledger.CreditNote {
		name = "Credit note " + document.DocumentNumber
	}
	subject = name
	if issuer.Name != "" {
		subject += " from " + issuer.Name
	}
	lines := []string{name + " is attached.", ""}
	if reminder {
		subject = "Reminder: " + subject + " is overdue"
		lines[0] = name + " is overdue. A copy is attached. If you have just paid it, please ignore this mail."
	}
	lines = append(lines, "Total: "+money(document.Total))
	if prepaid := document.Total.Sub(document.Due); prepaid.Sign() > 0 {
		lines = append(lines, "Paid from prepaid credit: "+money(prepaid))
	}
	for _, payment := range document.Payments {
		if payment.Carried != 0 {
			lines = append(lines, "Balance "+payment.Reference+": "+money(payment.Amount))
		}
	}
	switch {
	case document.Kind == ledger.CreditNote:
		for _, earlier := range document.References {
			if earlier.Number == cmp.Or(document.Voids, document.Credits) {
				lines = append(lines, "For invoice: "+earlier.DocumentNumber)
			}
		}
		lines = append(lines, "Reason: "+document.Reason)
	case document.Status == ledger.Void:
		lines = append(lines, "This invoice has since been voided. Please don't pay it.")
	case document.Collectable():
		lines = append(lines, "To pay: "+money(document.Outstanding), "Due date: "+document.DueDate)
		if issuer.IBAN != "" {
			lines = append(lines, "IBAN: "+issuer.IBAN)
		}
		if issuer.BIC != "" {
			lines = append(lines, "BIC: "+issuer.BIC)
		}
		lines = append(lines, "Reference: "+document.DocumentNumber)
	case document.Outstanding.Sign() < 0:
		lines = append(lines, "Owed to you: "+money(document.Outstanding.Neg()))
	default:
		lines = append(lines, "Nothing is left to pay.")
	}
	lines = append(lines, "", issuer.Name)
	for i := range lines {
		lines[i] = oneLine(lines[i])
	}
	return oneLine(subject), strings.TrimSpace(strings.Join(lines, "\n")) + "\n"
}
