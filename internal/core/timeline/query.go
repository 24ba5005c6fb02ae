package timeline

// Query asks for one account's use of a resource.
type Query struct {
	Resource string
	// Span starts and ends on step boundaries.
	Span Span
	// Where keeps only the records that meet every match.
	Where []Match
	// By names the fields to split by: cloud, user, instance, source, work or
	// an attribute. With none there is at most one group, the total.
	By []string
}

// Match tests a field, named as in Query.By, as text. A missing attribute is empty.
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
