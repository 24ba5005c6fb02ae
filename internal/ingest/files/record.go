package files

import (
	"encoding/base64"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// style is how an input writes its times and numbers.
type style struct {
	clock  calendar.Clock
	order  dateOrder
	mark   decimalMark
	stamps stampCache
}

// isNull reports the words that databases and spreadsheets write for no value.
func (c cell) isNull() bool {
	return c.text == "" ||
		c.kind == textCell && (c.text == "NULL" || c.text == "null" || c.text == `\N` || c.text == "#N/A")
}

// isPlaceholder is like isNull, but also matches words that could be a name, such as the
// region NA. It is for cells that should hold a time, a number or an id.
func (c cell) isPlaceholder() bool {
	switch strings.TrimSpace(c.text) {
	case "", "NULL", "null", "Null", `\N`, "#N/A", "N/A", "n/a", "NA", "NaT", "None", "nil", "<NA>", "-":
		return true
	}
	return false
}

func (c cell) isPlaceholderOrNaN() bool { return c.isPlaceholder() || strings.EqualFold(c.text, "NaN") }

// interpreter turns raw rows into Rows.
type interpreter struct {
	style style
	// digest starts every FallbackID. It is empty for a request body.
	digest, part string
	yield        func(Row) error
	count        int
	// census is empty for a request body.
	census census
	// periods caches the months of billing periods, by how they are written.
	periods map[string]string
	remarks []remark
	// lastJob is the id of the last of Slurm's jobs.
	lastJob string
}

// remark counts the rows that were read in a way that the user should know of. Its text follows "rows with".
type remark struct {
	text string
	evidence
}

func (in *interpreter) remark(line int, text string) {
	if text == "" {
		return
	}
	at := slices.IndexFunc(in.remarks, func(r remark) bool { return r.text == text })
	if at < 0 {
		at = len(in.remarks)
		in.remarks = append(in.remarks, remark{text: text})
	}
	in.remarks[at].note(line, "")
}

func (in *interpreter) interpret(raw *rawRow) error {
	err := raw.err
	if err == nil && raw.layout.jobs != nil {
		err = raw.layout.jobs.follow(raw, &in.lastJob)
	}
	if err == nil && in.skips(raw) {
		return nil
	}
	var record usage.Record
	if err == nil {
		err = in.fill(&record, raw)
	}
	if err != nil {
		return in.emit(raw, Row{Err: err})
	}
	for i := range raw.layout.measures {
		m := &raw.layout.measures[i]
		quantity := m.quantity.read(raw.cells)
		if m.isEmpty(quantity) {
			continue // A wide table has gaps where nothing was measured.
		}
		if err := in.emit(raw, in.measured(record, raw, m, quantity)); err != nil {
			return err
		}
	}
	return nil
}

func (m *measure) isEmpty(quantity cell) bool {
	if m.isCost {
		return m.optional && quantity.isNull()
	}
	return m.optional && quantity.isPlaceholder()
}

// skips reports whether a row has nothing to count. Such a row needs no account or time.
func (in *interpreter) skips(raw *rawRow) bool {
	l := raw.layout
	if l.jobs != nil {
		skipped, remark := l.jobs.skips(raw)
		in.remark(raw.line, remark)
		if skipped {
			return true
		}
	}
	for i := range l.measures {
		if m := &l.measures[i]; !m.isEmpty(m.quantity.read(raw.cells)) {
			return l.skipsIdle && isIdle(raw)
		}
	}
	if l.measures[0].isCost {
		in.remark(raw.line, "an empty cost, which counts nothing")
	}
	return true
}

// isIdle reports whether a row holds only times, as an export's row for a day without usage does.
func isIdle(raw *rawRow) bool {
	l := raw.layout
	if !l.measures[0].quantity.read(raw.cells).isPlaceholder() || !l.fields[fieldAccount].read(raw.cells).isNull() {
		return false
	}
	return !slices.ContainsFunc(raw.cells, func(c cell) bool {
		_, err := parseStamp(c)
		return err != nil && !c.isPlaceholder()
	})
}

func (in *interpreter) emit(raw *rawRow, row Row) error {
	row.Index = in.count
	row.Line = raw.line
	row.JSON = raw.json
	in.count++
	return in.yield(row)
}

func (in *interpreter) measured(record usage.Record, raw *rawRow, m *measure, quantity cell) Row {
	var err error
	if m.total != nil {
		record.Quantity, err = m.total.of(raw.cells, in.style.mark)
	} else {
		record.Quantity, err = in.style.mark.read(quantity)
	}
	if err != nil {
		if m.resource != "" {
			return Row{Err: fmt.Errorf("%s: quantity %w", m.header, err)}
		}
		return Row{Err: fmt.Errorf("quantity %w", err)}
	}
	if m.resource != "" {
		record.Resource = m.resource
		record.Attributes = slices.Clone(record.Attributes)
	}
	if err := in.fillUnit(&record, raw, m); err != nil {
		return Row{Err: err}
	}
	if m.rivals != "" && record.ID != "" {
		record.ID += "#" + m.header // Otherwise the row's second record would be a duplicate of its first.
	}
	row := Row{Record: record, Export: raw.layout.export != nil, rivals: m.rivals}
	if record.ID == "" && in.digest != "" {
		row.FallbackID = in.fallbackID(raw.place, &record, m)
	}
	return row
}

// fillUnit gives a sum of money its currency. A row that names none has that of the file's other rows.
func (in *interpreter) fillUnit(record *usage.Record, raw *rawRow, m *measure) error {
	if m.unit.given {
		record.Unit = m.unit.read(raw.cells).text
	}
	if !m.inBillingCurrency {
		return nil
	}
	e := raw.layout.export
	if m.isCost && e.remark != "" {
		in.remark(raw.line, e.remark)
	} else if !m.isCost && e.net != nil && m.header == costResource && len(raw.layout.measures) == 1 {
		in.remark(raw.line, "the cost before credits, since a flag names that column")
	}
	isZero := strings.Trim(record.Quantity, "-0.") == ""
	switch currency := e.currency.read(raw.cells); {
	case !currency.isPlaceholderOrNaN():
		record.Unit = currency.text
	case in.census.mixed && !isZero:
		return errors.New("the currency is missing, and the file has several")
	case in.census.currency != "":
		record.Unit = in.census.currency
	case !isZero && record.Unit == "":
		in.remark(raw.line, "no currency, which is taken to be the resource's unit")
	}
	return nil
}

// fallbackID joins the file's digest, the row's place, and a hash of the user, instance,
// column and sheet. Flags can vary those four, and deduplication ignores them. Without the
// hash, reading one file twice with different flags would count only the first reading.
func (in *interpreter) fallbackID(place int, record *usage.Record, m *measure) string {
	hash := fnv.New64a()
	for _, text := range [...]string{record.User, record.Instance, m.header, in.part} {
		_, _ = io.WriteString(hash, text)
		_, _ = hash.Write([]byte{0xff}) // No UTF-8 text holds it.
	}
	var sum [8]byte
	id := append(append(make([]byte, 0, 48), in.digest...), '.')
	id = append(strconv.AppendInt(id, int64(place), 36), '.')
	return string(base64.RawURLEncoding.AppendEncode(id, hash.Sum(sum[:0])))
}

// fill reads everything but the quantity.
func (in *interpreter) fill(record *usage.Record, raw *rawRow) (err error) {
	s := &in.style
	fields := &raw.layout.fields
	record.TimeMs, err = s.readTime(fields[fieldTime].read(raw.cells))
	if err != nil {
		return fmt.Errorf("time %w", err)
	}
	if end := fields[fieldEnd].read(raw.cells); !end.isPlaceholder() {
		record.EndMs, err = s.readTime(end)
		if err != nil {
			return fmt.Errorf("end %w", err)
		}
		if record.EndMs == 0 {
			return fmt.Errorf("end %q is the zero time; leave it empty for no end", end.text)
		}
	} else if raw.layout.jobs != nil {
		elapsedMs, err := raw.layout.jobs.elapsedMs(raw.cells)
		if err != nil {
			return err
		}
		record.EndMs = record.TimeMs + elapsedMs
	}
	record.WorkClosed, err = readFlag(fields[fieldWorkClosed].read(raw.cells))
	if err != nil {
		return err
	}
	if err := in.fillNames(record, raw); err != nil {
		return err
	}
	record.Attributes, err = in.readAttributes(raw, record.TimeMs)
	return err
}

func (in *interpreter) fillNames(record *usage.Record, raw *rawRow) error {
	var names [fieldCount]string
	for _, f := range [...]field{
		fieldAccount, fieldResource, fieldCloud, fieldUser, fieldInstance, fieldUnit, fieldID, fieldSource, fieldWork,
	} {
		value := raw.layout.fields[f].read(raw.cells)
		if f == fieldAccount && value.text == "" {
			value = in.fallbackAccount(raw)
		}
		switch {
		case value.kind == nestedCell:
			return fmt.Errorf("%s %.40q is not text", f, value.text)
		case value.kind == brokenCell:
			return fmt.Errorf("%s is %s", f, value.text)
		case value.kind == floatCell:
			return fmt.Errorf("%s %s was saved as a number too long to keep its digits; save it as text", f, value.text)
		case value.kind == textCell && f >= fieldUnit && value.isPlaceholderOrNaN():
			// Leave it empty. As an id, "N/A" would make all such rows duplicates of each other.
		default:
			names[f] = value.text
		}
	}
	if names[fieldAccount] == "" && !raw.layout.accountOptional {
		return fmt.Errorf("account %w", errMissing)
	}
	if names[fieldResource] == "" && raw.layout.measures[0].resource == "" {
		return fmt.Errorf("resource %w", errMissing)
	}
	if raw.layout.checksAccount {
		remark, err := raw.layout.export.checkAccount(names[fieldAccount])
		if err != nil {
			return err
		}
		in.remark(raw.line, remark)
	}
	record.Account = names[fieldAccount]
	record.Resource = names[fieldResource]
	record.Cloud = names[fieldCloud]
	record.User = names[fieldUser]
	record.Instance = names[fieldInstance]
	record.Unit = names[fieldUnit]
	record.ID = names[fieldID]
	record.Source = names[fieldSource]
	record.Work = names[fieldWork]
	return nil
}

func (in *interpreter) fallbackAccount(raw *rawRow) cell {
	fallback := &raw.layout.fallbackAccount
	account := fallback.read(raw.cells)
	if account.text != "" && !fallback.isFixed() {
		in.remark(raw.line, "no value for the account, which go to the bill's own account; "+
			"--fallback-account names another")
	}
	return account
}

var errMissing = errors.New("is missing")

func readFlag(c cell) (bool, error) {
	if c.isPlaceholder() {
		return false, nil
	}
	switch strings.ToLower(strings.TrimSpace(c.text)) {
	case "true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", "verdadero":
		return true, nil
	case "false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso":
		return false, nil
	}
	return false, fmt.Errorf("work_closed %.40q is not true or false", c.text)
}
