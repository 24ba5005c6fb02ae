package files

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

const shownHeaders = 40

// lookalikes lists, for each required field, words that other tools use in its header.
var lookalikes = [...][]string{
	fieldTime:     {"time", "date", "start", "created", "when", "ts"},
	fieldAccount:  {"account", "customer", "tenant", "org", "client", "subject", "project"},
	fieldResource: {"resource", "metric", "meter", "product", "sku", "type"},
	fieldQuantity: {"quantity", "value", "amount", "qty", "usage", "count", "total"},
}

// mismatchError explains which columns are missing, and which flag would supply each.
func (l *layout) mismatchError() error {
	var faults []string
	for _, header := range l.absent {
		fault := fmt.Sprintf("there is no column %q", header)
		if near := l.nearest(normalize(header), nil); near != "" {
			fault += fmt.Sprintf(" (did you mean %q?)", near)
		}
		faults = append(faults, fault)
	}
	for _, f := range l.missing {
		header := l.nearest(f.String(), lookalikes[f])
		if header == "" {
			header = "HEADER"
		}
		argument := f.String() + "=" + header
		if strings.ContainsAny(header, " ()&;'$") {
			argument = strconv.Quote(argument)
		}
		advice := "use --column " + argument
		switch f {
		case fieldAccount, fieldResource:
			advice += " or --set " + f.String() + "=NAME"
		case fieldQuantity:
			advice += " or --measure RESOURCE=HEADER"
		}
		faults = append(faults, fmt.Sprintf("there is no %s column (%s)", f, advice))
	}
	var found []string
	for _, header := range l.headers[:min(len(l.headers), shownHeaders)] {
		found = append(found, fmt.Sprintf("%.60q", header))
	}
	if len(l.headers) > shownHeaders {
		found = append(found, "…")
	}
	return errors.New(strings.Join(faults, "; ") + "; the headers found are " + strings.Join(found, ", "))
}

// nearest returns a header that looks like a typo of name, or else one that contains one of words.
func (l *layout) nearest(name string, words []string) string {
	at := slices.IndexFunc(l.normalized, func(header string) bool {
		_, taken := fieldNamed(header)
		return !taken && len(header) <= len(name)+2 && levenshtein.ComputeDistance(header, name) <= min(2, len(name)/3)
	})
	for _, word := range words {
		if at < 0 {
			at = slices.IndexFunc(l.normalized, func(header string) bool {
				return header == word || len(word) > 2 && strings.Contains(header, word)
			})
		}
	}
	if at < 0 {
		return ""
	}
	return trimHeader(l.headers[at])
}

func (l *layout) repeatedError() error {
	return fmt.Errorf("%q stands twice, and there is no telling which is meant", l.repeated)
}
