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
	fallbackAccount string
	basis           costBasis
	// flattens makes attributes of the members of nested columns. It is for files.
	flattens bool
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
	if m.basis == amortisedCost && (len(m.measures) > 0 || slices.Contains(named, fieldQuantity.String())) {
		errs = append(errs, errors.New("--cost amortised gives the quantity, so --measure, --column and --set cannot"))
	}
	for i, p := range m.measures {
		same := func(q pair) bool { return p.name == q.name && normalize(p.value) == normalize(q.value) }
		if slices.ContainsFunc(m.measures[:i], same) {
			errs = append(errs, fmt.Errorf("--measure %s=%s is given twice", p.name, p.value))
		}
	}
	return errors.Join(errs...)
}

// measure makes one record from a row.
type measure struct {
	// resource is empty if the row names it.
	resource string
	quantity source
	// header is the quantity's column. It distinguishes the records that come from one row.
	header string
	// rivals names all the measures of its resource, if there are several.
	rivals string
	// optional is set if an empty quantity makes no record.
	optional bool
	// isCost is set if the quantity is an export's own cost. Then total, unless it is nil, computes it.
	isCost bool
	total  *total
	// unit, if given, replaces the row's. So does the export's currency, if inBillingCurrency is set.
	unit              source
	inBillingCurrency bool
}

// attributeSource supplies one attribute. If spread is set, the cell is a JSON object
// instead: each member becomes an attribute.
type attributeSource struct {
	name   string
	from   source
	spread bool
	// nested also makes an attribute of each member, if the cell is an object, under a dotted name.
	nested bool
}

// lookup is a flag's dotted name for a value within a cell. Only the rows can show whether there is such a value.
type lookup struct {
	header string
	from   source
	isTag  bool
	// optional is set if a file may well have no such value.
	optional bool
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

	lookups []lookup
	// fallbackAccount is for a row whose account is empty.
	fallbackAccount source
	// skipsIdle is set if a flag names the quantity's column. See isIdle.
	skipsIdle bool
	// caveat is a notice about how the flags read this table.
	caveat string

	// export is set for a cloud's bill, and jobs for Slurm's accounting.
	export *export
	jobs   *jobTable
	// byName is set if an export's fields are bound as a plain table's are.
	byName                              bool
	addsPeriod, addsTags, checksAccount bool
	// keys are the headers as key reduces them, and twice is a field's column that stands twice among them.
	key   func(string) string
	keys  []string
	twice string

	normalized      []string
	used            []bool
	accountOptional bool
	flattens        bool
}

func (m *mapping) bind(headers []string) *layout { return m.newLayout(headers).bind(m) }

func (m *mapping) newLayout(headers []string) *layout {
	l := &layout{headers: headers, used: make([]bool, len(headers))}
	l.accountOptional = m.accountOptional
	l.flattens = m.flattens
	if m.fallbackAccount != "" {
		l.fallbackAccount = fixedSource(m.fallbackAccount)
	}
	l.normalized = make([]string, len(headers))
	for i, header := range headers {
		l.normalized[i] = normalize(header)
	}
	return l
}

func (l *layout) bind(m *mapping) *layout {
	l.export = l.recogniseExport()
	l.bindFlags(m)
	switch {
	case l.export != nil:
		l.bindExport(m)
	case l.isJobTable():
		l.bindJobs()
	default:
		l.bindByName()
	}
	l.finish(m)
	return l
}

// finish notes the required fields that nothing supplies.
func (l *layout) finish(m *mapping) {
	if len(l.measures) == 0 {
		l.measureQuantity()
	}
	for f := range fieldEnd {
		measured := len(m.measures) > 0 && (f == fieldResource || f == fieldQuantity)
		if !l.fields[f].given && !measured {
			l.missing = append(l.missing, f)
		}
	}
}

// measureQuantity makes one record of a row, from its quantity field.
func (l *layout) measureQuantity() {
	from := l.fields[fieldQuantity]
	m := measure{quantity: from, header: from.name}
	if len(from.columns) > 0 {
		m.header = l.normalized[from.columns[0]]
	}
	l.measures = []measure{m.withSize()}
}

// withSize gives a size from Slurm its unit.
func (m measure) withSize() measure {
	if strings.HasSuffix(m.header, "tres.mem") && m.quantity.derive != nil {
		m.quantity, m.unit = splitSize(m.quantity)
	}
	return m
}

// fitsByName reports whether the flags and the fields' own names are enough, as they had to be in the first
// release. That had no lookups, so it could not read a file that needs one.
func (l *layout) fitsByName() bool {
	isDotted := func(header string) bool { return strings.Contains(header, ".") }
	// A JSON record leaves out a struct that is null.
	lacksStruct := slices.ContainsFunc(l.absent, isDotted) && !slices.ContainsFunc(l.headers, isDotted)
	if len(l.lookups) > 0 || lacksStruct {
		return false
	}
	for f := range fieldEnd {
		measured := len(l.measures) > 0 && (f == fieldResource || f == fieldQuantity)
		column := slices.Index(l.normalized, f.String())
		if !l.fields[f].given && !measured && (column < 0 || l.used[column]) {
			return false
		}
	}
	return true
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
func (l *layout) demand(header string, isAccount bool) source {
	from := l.take(header)
	if from.given {
		return from
	}
	wanted := l.lookUp(trimHeader(header))
	if !wanted.from.given {
		l.absent = append(l.absent, header)
		return source{given: true}
	}
	// One part of a bill may have no row with some tag. That matters only if it decides who pays.
	wanted.optional = wanted.optional || isAccount && l.fallbackAccount.given || !isAccount && wanted.isTag
	wanted.from.name = normalize(header)
	l.lookups = append(l.lookups, wanted)
	l.matched++
	return wanted.from
}

// lookUp finds a dotted name among an export's tags, or within the column that it starts with.
func (l *layout) lookUp(header string) lookup {
	if key, ok := cutPrefixFold(header, tagPrefix); ok && l.export != nil {
		return lookup{header: header, from: l.export.tagNamed(key), isTag: true}
	}
	for dot := strings.LastIndexByte(header, '.'); dot > 0; dot = strings.LastIndexByte(header[:dot], '.') {
		switch column := slices.Index(l.normalized, normalize(header[:dot])); {
		case column < 0:
		case l.normalized[column] == "alloctres" || l.normalized[column] == "reqtres":
			return lookup{header: header, from: trackedResource(column, header[dot+1:]), optional: true}
		default:
			return lookup{header: header, from: memberSource(column, header[dot+1:])}
		}
	}
	return lookup{}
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
		assign(p.name, l.demand(p.value, normalize(p.name) == fieldAccount.String()))
		l.skipsIdle = l.skipsIdle || normalize(p.name) == fieldQuantity.String()
	}
	for _, p := range m.sets {
		fixed := cell{p.value, stringCell}
		if normalize(p.name) == fieldQuantity.String() && isPlainDecimal(p.value) {
			fixed.kind = numberCell // The file's decimal mark does not apply to a flag.
		}
		assign(p.name, source{fixed: fixed, given: true})
	}
	for _, p := range m.measures {
		l.measures = append(l.measures, measure{
			resource: p.name,
			quantity: l.demand(p.value, false),
			header:   normalize(p.value),
			rivals:   m.rivals(p.name),
			optional: true,
		}.withSize())
	}
}

// rivals names the columns that are measured as a resource, if there are several.
func (m *mapping) rivals(resource string) string {
	var headers []string
	for _, p := range m.measures {
		if p.name == resource {
			headers = append(headers, fmt.Sprintf("%q", p.value))
		}
	}
	if len(headers) < 2 {
		return ""
	}
	return strings.Join(headers, " and ")
}

// bindByName gives each column that no flag took to the field of its name, or to an attribute.
func (l *layout) bindByName() {
	flagged := l.attributes
	fixed := l.fields
	for column, normalized := range l.normalized {
		if l.used[column] || normalized == "" {
			continue
		}
		from := columnSource(column)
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
		for _, name := range spellings(written) {
			l.attributes = append(l.attributes, attributeSource{name: name, from: from, nested: l.flattens})
		}
	}
}
