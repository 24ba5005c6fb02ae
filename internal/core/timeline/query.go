package timeline

import "slices"

// Query asks for one account's use of a resource.
type Query struct {
	Resource string
	// Span starts and ends on step boundaries.
	Span Span
	// Where keeps only the records that meet every condition.
	Where []Condition
	// By names the fields to split by: cloud, user, instance, source, work or
	// an attribute. With none there is at most one group, the total.
	By []string
}

// Condition tests a field, named as in Query.By, as text. A missing attribute is empty.
type Condition struct {
	Field string
	// Values has at least one. The field must equal any of them.
	Values []string
}

// Holds reports whether a value of the field meets the condition.
func (c Condition) Holds(value string) bool { return slices.Contains(c.Values, value) }

// Match tests a label for one value, as text. A missing label is empty.
type Match struct{ Field, Value string }

// Group is the usage of the records that agree on a query's By fields.
type Group struct {
	Values []string
	Steps  Steps
}

// Source answers queries about one account. Groups come sorted by Values, and
// those with no usage are left out. Callers must not change them.
type Source func(Query) ([]Group, error)

// Total returns the sum of groups.
func Total(groups []Group) Steps {
	switch len(groups) {
	case 0:
		return nil
	case 1:
		return groups[0].Steps
	}
	half := len(groups) / 2
	return Total(groups[:half]).Plus(Total(groups[half:]))
}
