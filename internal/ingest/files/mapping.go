package files

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// field is one of a record's own fields.
type field int

// The required fields come first.
const (
	fieldTime field = iota
	fieldAccount
	fieldResource
	fieldQuantity
	fieldEnd
	fieldCloud
	fieldUser
	fieldInstance
	fieldUnit
	fieldID
	fieldSource
	fieldWork
	fieldWorkClosed
	fieldCount
)

var fieldNames = [fieldCount]string{
	"time", "account", "resource", "quantity", "end", "cloud", "user", "instance", "unit", "id", "source", "work",
	"work_closed",
}

func (f field) String() string { return fieldNames[f] }

// normalize returns a header in the form used for comparing: trimmed and in lower case.
func normalize(header string) string { return strings.ToLower(trimHeader(header)) }

// squeeze removes the separators between a header's words, so that "billed cost" becomes "billedcost".
var squeeze = strings.NewReplacer(" ", "", "_", "", "-", "").Replace

func trimHeader(header string) string {
	return strings.TrimSpace(strings.Trim(header, "\uFEFF\u200B"))
}

func fieldNamed(normalized string) (field, bool) {
	if squeeze(normalized) == "workclosed" {
		return fieldWorkClosed, true
	}
	f := slices.Index(fieldNames[:], normalized)
	return field(f), f >= 0
}

// mapping is what --column, --set and --measure ask for.
type mapping struct {
	columns, sets, measures []pair
	// accountOptional leaves a record with no account to the caller.
	accountOptional bool
}

func (m *mapping) conflicts() error {
	var errs []error
	var named []string
	for _, p := range slices.Concat(m.columns, m.sets) {
		name := normalize(p.name)
		if slices.Contains(named, name) {
			errs = append(errs, fmt.Errorf("--column and --set name %s more than once", name))
		}
		if len(m.measures) > 0 && (name == fieldResource.String() || name == fieldQuantity.String()) {
			errs = append(errs, fmt.Errorf("--measure gives the %s, so --column and --set cannot", name))
		}
		named = append(named, name)
	}
	for i, p := range m.measures {
		same := func(q pair) bool { return p.name == q.name && normalize(p.value) == normalize(q.value) }
		if slices.ContainsFunc(m.measures[:i], same) {
			errs = append(errs, fmt.Errorf("--measure %s=%s is given twice", p.name, p.value))
		}
	}
	return errors.Join(errs...)
}

// source says where a value comes from: the first of columns that is not empty, or else fixed.
type source struct {
	columns []int
	fixed   cell
	given   bool
}

// measure makes one record from a row.
type measure struct {
	// resource is empty if the row names it.
	resource string
	quantity source
	// header is the quantity's column. It distinguishes the records that come from one row.
	header string
	// shared is set if another measure has the same resource.
	shared bool
}

// attributeSource supplies one attribute. If spread is set, the cell is a JSON object
// instead: each member becomes an attribute, with name as its prefix.
type attributeSource struct {
	name   string
	from   source
	spread bool
}

// layout is a mapping bound to one list of headers.
type layout struct {
	headers    []string
	fields     [fieldCount]source
	measures   []measure
	attributes []attributeSource
	// missing lists the required fields that no column or flag supplies.
	missing []field
	// absent lists the headers that flags name and the input lacks.
	absent []string
	// repeated is a needed header that appears twice, if there is one.
	repeated string
	// matched counts the columns that fields and flags use.
	matched int

	normalized      []string
	used            []bool
	accountOptional bool
}

func (m *mapping) bind(headers []string) *layout {
	l := &layout{headers: headers, used: make([]bool, len(headers)), accountOptional: m.accountOptional}
	l.normalized = make([]string, len(headers))
	for i, header := range headers {
		l.normalized[i] = normalize(header)
	}
	l.bindFlags(m)
	if isFOCUS(l.normalized) {
		l.bindFOCUS()
	} else {
		l.bindByName()
	}
	if len(l.measures) == 0 {
		l.measures = []measure{{quantity: l.fields[fieldQuantity]}}
		if columns := l.fields[fieldQuantity].columns; len(columns) > 0 {
			l.measures[0].header = l.normalized[columns[0]]
		}
	}
	for f := range fieldEnd {
		measured := len(m.measures) > 0 && (f == fieldResource || f == fieldQuantity)
		if !l.fields[f].given && !measured {
			l.missing = append(l.missing, f)
		}
	}
	return l
}

// fits reports whether the headers have all that is needed.
func (l *layout) fits() bool { return len(l.missing) == 0 && len(l.absent) == 0 }

// take returns those of the named columns that exist, and marks them as used.
func (l *layout) take(headers ...string) source {
	var from source
	for _, header := range headers {
		normalized := normalize(header)
		column := slices.Index(l.normalized, normalized)
		if column < 0 {
			continue
		}
		if slices.Contains(l.normalized[column+1:], normalized) {
			l.repeated = header
		}
		l.used[column] = true
		l.matched++
		from.columns = append(from.columns, column)
		from.given = true
	}
	return from
}

// demand is like take for a column that a flag names, and notes it if it is absent.
func (l *layout) demand(header string) source {
	from := l.take(header)
	if !from.given {
		l.absent = append(l.absent, header)
	}
	from.given = true
	return from
}

func (l *layout) bindFlags(m *mapping) {
	assign := func(name string, from source) {
		if f, ok := fieldNamed(normalize(name)); ok {
			l.fields[f] = from
		} else if normalize(name) == "attributes" {
			l.attributes = append(l.attributes, attributeSource{from: from, spread: true})
		} else {
			l.attributes = append(l.attributes, attributeSource{name: name, from: from})
		}
	}
	for _, p := range m.columns {
		assign(p.name, l.demand(p.value))
	}
	for _, p := range m.sets {
		fixed := cell{p.value, stringCell}
		if normalize(p.name) == fieldQuantity.String() && isPlainDecimal(p.value) {
			fixed.kind = numberCell // The file's decimal mark does not apply to a flag.
		}
		assign(p.name, source{fixed: fixed, given: true})
	}
	for i, p := range m.measures {
		same := func(q pair) bool { return q.name == p.name }
		shared := slices.ContainsFunc(m.measures[:i], same) || slices.ContainsFunc(m.measures[i+1:], same)
		l.measures = append(l.measures, measure{p.name, l.demand(p.value), normalize(p.value), shared})
	}
}

// bindByName gives each column that no flag took to the field of its name, or to an attribute.
func (l *layout) bindByName() {
	flagged := l.attributes
	fixed := l.fields
	for column, normalized := range l.normalized {
		if l.used[column] || normalized == "" {
			continue
		}
		from := source{columns: []int{column}, given: true}
		if f, ok := fieldNamed(normalized); ok {
			if !fixed[f].given {
				if l.fields[f].given {
					l.repeated = l.headers[column]
				}
				l.fields[f] = from
			}
			l.matched++
			continue
		}
		if normalized == "attributes" {
			l.attributes = append(l.attributes, attributeSource{from: from, spread: true})
			continue
		}
		written := trimHeader(l.headers[column])
		if prefix, rest, ok := strings.Cut(written, "."); ok && strings.EqualFold(prefix, "attributes") {
			written = rest
		}
		lower := strings.ToLower(written)
		sameName := func(a attributeSource) bool { return squeeze(normalize(a.name)) == squeeze(lower) }
		if slices.ContainsFunc(flagged, sameName) {
			continue
		}
		// A catalog compares attribute names exactly, and may use any of these spellings.
		for _, name := range slices.Compact([]string{strings.ReplaceAll(lower, " ", "_"), lower, written}) {
			l.attributes = append(l.attributes, attributeSource{name: name, from: from})
		}
	}
}
