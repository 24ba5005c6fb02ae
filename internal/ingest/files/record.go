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
	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

// style is how an input writes its times and numbers.
type style struct {
	clock calendar.Clock
	order dateOrder
	mark  decimalMark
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

func (s *source) read(cells []cell) cell {
	for _, column := range s.columns {
		if column < len(cells) && !cells[column].isNull() {
			return cells[column]
		}
	}
	return s.fixed
}

// interpreter turns raw rows into Rows.
type interpreter struct {
	style style
	// digest starts every FallbackID. It is empty for a request body.
	digest, part string
	yield        func(Row) error
	count        int
}

func (in *interpreter) interpret(raw *rawRow) error {
	var record usage.Record
	err := raw.err
	if err == nil {
		err = in.style.fill(&record, raw)
	}
	if err != nil {
		return in.emit(raw, Row{Err: err})
	}
	for i := range raw.layout.measures {
		m := &raw.layout.measures[i]
		quantity := m.quantity.read(raw.cells)
		if m.resource != "" && quantity.isPlaceholder() {
			continue // A wide table has gaps where nothing was measured.
		}
		if err := in.emit(raw, in.measured(record, raw, m, quantity)); err != nil {
			return err
		}
	}
	return nil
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
	record.Quantity, err = in.style.mark.read(quantity)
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
	if m.shared && record.ID != "" {
		record.ID += "#" + m.header // Otherwise the row's second record would be a duplicate of its first.
	}
	if record.ID != "" || in.digest == "" {
		return Row{Record: record}
	}
	return Row{Record: record, FallbackID: in.fallbackID(raw.place, &record, m)}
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
func (s *style) fill(record *usage.Record, raw *rawRow) (err error) {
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
	}
	record.WorkClosed, err = readFlag(fields[fieldWorkClosed].read(raw.cells))
	if err != nil {
		return err
	}
	if err := fillNames(record, raw); err != nil {
		return err
	}
	record.Attributes, err = readAttributes(raw)
	return err
}

func fillNames(record *usage.Record, raw *rawRow) error {
	var names [fieldCount]string
	for _, f := range [...]field{
		fieldAccount, fieldResource, fieldCloud, fieldUser, fieldInstance, fieldUnit, fieldID, fieldSource, fieldWork,
	} {
		value := raw.layout.fields[f].read(raw.cells)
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

// attributeList drops empty values, since a missing attribute matches as empty.
type attributeList []usage.Attribute

func (list *attributeList) add(name, value string) error {
	if value == "" {
		return nil
	}
	for _, known := range *list {
		if known.Name == name && known.Value == value {
			return nil
		} else if known.Name == name {
			return fmt.Errorf("attribute %.40q is both %.40q and %.40q", name, known.Value, value)
		}
	}
	if len(*list) == usage.MaxAttributes {
		return fmt.Errorf("there are more than the limit of %d attributes", usage.MaxAttributes)
	}
	*list = append(*list, usage.Attribute{Name: name, Value: value})
	return nil
}

func readAttributes(raw *rawRow) ([]usage.Attribute, error) {
	var list attributeList
	for i := range raw.layout.attributes {
		attribute := &raw.layout.attributes[i]
		var err error
		switch value := attribute.from.read(raw.cells); {
		case value.kind == brokenCell:
			err = fmt.Errorf("attribute %q is %s", attribute.name, value.text)
		case !attribute.spread:
			err = list.add(attribute.name, value.text)
		case !value.isPlaceholder():
			err = list.spread(attribute.name, value.text, raw.layout.attributes)
		}
		if err != nil {
			return nil, err
		}
	}
	return list, nil
}

func (list *attributeList) spread(prefix, object string, sources []attributeSource) error {
	if strings.HasPrefix(object, `"`) {
		object = "{" + object + "}" // Azure writes tags without the braces.
	}
	err := jsonscan.Members(object, func(name string, value jsonscan.Value) error {
		name = prefix + name
		isSet := func(a attributeSource) bool { return a.name == name && !a.spread && a.from.columns == nil }
		if value.Kind == jsonscan.Null || slices.ContainsFunc(sources, isSet) {
			return nil
		}
		return list.add(name, value.Text)
	})
	if err != nil {
		if prefix == focusTagPrefix {
			return fmt.Errorf("tags: %w", err)
		}
		return fmt.Errorf("attributes: %w", err)
	}
	return nil
}
