package files

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

// spareBytes is the part of a record's size that optional attributes leave to its fields.
const spareBytes = 16 << 10

var errTooManyAttributes = fmt.Errorf("there are more than the limit of %d attributes", usage.MaxAttributes)

// attributeList drops empty values, since a missing attribute matches as empty.
type attributeList []usage.Attribute

func (list attributeList) index(name string) int {
	return slices.IndexFunc(list, func(a usage.Attribute) bool { return a.Name == name })
}

func (list *attributeList) add(name, value string) error {
	if value == "" {
		return nil
	}
	if at := list.index(name); at >= 0 && (*list)[at].Value == value {
		return nil
	} else if at >= 0 {
		return fmt.Errorf("attribute %.40q is both %.40q and %.40q", name, (*list)[at].Value, value)
	}
	if len(*list) == usage.MaxAttributes {
		return errTooManyAttributes
	}
	*list = append(*list, usage.Attribute{Name: name, Value: value})
	return nil
}

// trim drops, of the attributes from first on, those that would get the record refused. It reports whether it did.
func (list *attributeList) trim(first int) bool {
	size := 0
	kept := (*list)[:0]
	for i, a := range *list {
		bytes := len(a.Name) + len(a.Value)
		if i < first || len(a.Name) <= usage.MaxNameBytes && len(a.Value) <= usage.MaxAttributeBytes &&
			size+bytes <= usage.MaxRecordBytes-spareBytes {
			kept = append(kept, a)
			size += bytes
		}
	}
	trimmed := len(kept) < len(*list)
	*list = kept
	return trimmed
}

// spellings returns the names of a column's attribute. A catalog compares names exactly, and may use any of these.
func spellings(written string) []string {
	lower := strings.ToLower(written)
	return slices.Compact([]string{strings.ReplaceAll(lower, " ", "_"), lower, written})
}

// readAttributes reads the columns, and then adds what an export and nested values give. A
// plain table's row is never refused for those additions, since the first release took it.
func (in *interpreter) readAttributes(raw *rawRow, timeMs int64) ([]usage.Attribute, error) {
	l := raw.layout
	var list attributeList
	if l.export != nil {
		list = make(attributeList, 0, len(l.export.details)+4)
	}
	nested, err := list.addColumns(raw)
	if err != nil {
		return nil, err
	}
	plain := len(list)
	if l.export != nil {
		err = in.addExport(&list, raw, timeMs)
		if !l.byName {
			return list, err
		}
	}
	if nested {
		err = errors.Join(err, list.addNested(raw))
	}
	if len(list) > plain && list.trim(plain) || err != nil {
		in.remark(raw.line, "tags or nested values that are too many, too long or unreadable, and were left out")
	}
	return list, nil
}

// addColumns reports whether any column has nested values to add.
func (list *attributeList) addColumns(raw *rawRow) (nested bool, err error) {
	for i := range raw.layout.attributes {
		attribute := &raw.layout.attributes[i]
		value := attribute.from.read(raw.cells)
		flattened := attribute.nested && value.kind == nestedCell && value.text[0] == '{'
		nested = nested || flattened
		switch {
		case value.kind == brokenCell:
			err = fmt.Errorf("attribute %q is %s", attribute.name, value.text)
		case flattened && len(value.text) > usage.MaxAttributeBytes:
			// Its members are kept.
		case !attribute.spread:
			err = list.add(attribute.name, value.text)
		case !value.isPlaceholder():
			err = list.spread(value.text, raw.layout)
		}
		if err != nil {
			return false, err
		}
	}
	return nested, nil
}

func (list *attributeList) spread(object string, l *layout) error {
	if strings.HasPrefix(object, `"`) {
		object = "{" + object + "}"
	}
	err := jsonscan.Members(object, func(name string, value jsonscan.Value) error {
		if value.Kind == jsonscan.Null || l.isSet(name) {
			return nil
		}
		return list.add(name, value.Text)
	})
	if err != nil {
		return fmt.Errorf("attributes: %w", err)
	}
	return nil
}

// isSet reports whether --set fixes an attribute.
func (l *layout) isSet(name string) bool {
	return slices.ContainsFunc(l.attributes, func(a attributeSource) bool {
		return a.name == name && !a.spread && a.from.isFixed()
	})
}

// addNested adds the members of nested columns, but for those that a flag has taken.
func (list *attributeList) addNested(raw *rawRow) (err error) {
	l := raw.layout
	add := func(written string, value cell) {
		if slices.ContainsFunc(l.lookups, func(p lookup) bool { return strings.EqualFold(p.header, written) }) {
			return
		}
		for _, name := range spellings(written) {
			if list.index(name) < 0 && !l.isSet(name) && err == nil {
				err = list.add(name, value.text)
			}
		}
	}
	for i := range l.attributes {
		attribute := &l.attributes[i]
		if value := attribute.from.read(raw.cells); attribute.nested && strings.HasPrefix(value.text, "{") {
			flatten(attribute.name, value, add)
		}
	}
	return err
}

func (in *interpreter) addExport(list *attributeList, raw *rawRow, timeMs int64) error {
	l := raw.layout
	for i := range l.export.details {
		detail := &l.export.details[i]
		value := detail.from.read(raw.cells)
		var err error
		switch at := list.index(detail.name); {
		case value.kind == brokenCell:
			err = fmt.Errorf("attribute %q is %s", detail.name, value.text)
		case value.kind == nestedCell:
		case at < 0:
			err = list.add(detail.name, value.text)
		case strings.HasPrefix((*list)[at].Value, "{") && value.text != "":
			(*list)[at].Value = value.text // Google's own column of that name is a whole struct.
		}
		if err != nil {
			return err
		}
	}
	if l.addsPeriod {
		*list = slices.DeleteFunc(*list, func(a usage.Attribute) bool { return a.Name == usage.BillingPeriodAttribute })
		if err := list.add(usage.BillingPeriodAttribute, in.billingPeriod(raw, timeMs)); err != nil {
			return err
		}
	}
	if !l.addsTags {
		return nil
	}
	// settled counts the attributes that take precedence over the present source of tags.
	settled := len(*list)
	present := 0
	err := l.export.eachTag(raw.cells, func(place int, key, value string) error {
		if place != present {
			present = place
			settled = len(*list)
		}
		name := tagPrefix + key
		if (*list)[:settled].index(name) >= 0 || l.isSet(name) {
			return nil
		}
		return list.add(name, value)
	})
	if err != nil {
		return fmt.Errorf("%w (--set tags= leaves all tags out)", err)
	}
	return nil
}

const monthLayout = "2006-01"

// billingPeriod is the month that the export names, or else the UTC month of the row's time.
func (in *interpreter) billingPeriod(raw *rawRow, timeMs int64) string {
	written := raw.layout.export.period.read(raw.cells)
	month, known := in.periods[written.text]
	if !known {
		month = in.monthOf(written, raw.layout.export)
		if len(in.periods) == 0 || len(in.periods) == cachedValues {
			in.periods = map[string]string{}
		}
		in.periods[strings.Clone(written.text)] = month
	}
	if month == "" {
		return time.UnixMilli(timeMs).UTC().Format(monthLayout)
	}
	return month
}

func (in *interpreter) monthOf(written cell, e *export) string {
	// A spreadsheet may have taken 202603 for a number, and written 202,603 or 202603.0.
	if digits := digitsOf(written.text); len(digits) == 6 || len(digits) == 7 && digits[6] == '0' {
		if month, err := time.Parse("200601", digits[:6]); err == nil && month.Year() >= 2000 && month.Year() < 2200 {
			return month.Format(monthLayout)
		}
	}
	start, err := parseStamp(written)
	if err != nil {
		return ""
	}
	midnightMs, err := start.dates.in(in.style.order)
	if err != nil && e.monthFirst {
		midnightMs, err = start.dates.in(orderMDY)
	}
	if err != nil {
		return ""
	}
	// A period starts on the first, either on the clock that it is written in or in UTC.
	local := time.UnixMilli(midnightMs + start.clockMs).UTC()
	if local.Day() == 1 {
		return local.Format(monthLayout)
	}
	return time.UnixMilli(local.UnixMilli() - start.offsetMs).UTC().Format(monthLayout)
}
