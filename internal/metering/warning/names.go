package warning

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

const maxOddNames = 1000

// nameCheck finds names that look the same and are not. Nearly all names are plain, which means that they are their
// own appearance, and of those it keeps only hashes.
type nameCheck struct {
	hash  hasher
	limit int
	// plain is by field, so that millions of instances don't crowd out the accounts.
	plain map[string]map[uint64]struct{}
	odd   []*oddName
	index map[fieldValue]*oddName
	// last holds the previous record's names, which the next mostly repeats.
	last [len(seriesFields)]string
}

var seriesFields = [...]string{"account", "cloud", "user", "instance"}

type fieldValue struct{ field, value string }

type oddName struct {
	fieldValue
	at Place
}

func newNameCheck(limit int) nameCheck {
	return nameCheck{limit: limit, plain: map[string]map[uint64]struct{}{}, index: map[fieldValue]*oddName{}}
}

func (c *nameCheck) addRecord(r *usage.Record, at Place) {
	for i, value := range [...]string{r.Account, r.Cloud, r.User, r.Instance} {
		if value != c.last[i] {
			c.last[i] = value
			c.add(seriesFields[i], value, at)
		}
	}
}

// know takes a name that is not from a record.
func (c *nameCheck) know(field, value string) { c.add(field, value, Place{}) }

func (c *nameCheck) add(field, value string, at Place) {
	if appearance(value) == value {
		if c.plain[field] == nil {
			c.plain[field] = map[uint64]struct{}{}
		}
		if len(c.plain[field]) < c.limit/2 {
			c.plain[field][c.hash.of(value)] = struct{}{}
		}
		return
	}
	if c.index[fieldValue{field, value}] == nil && len(c.odd) < maxOddNames {
		name := &oddName{fieldValue{field, strings.Clone(value)}, at}
		c.index[name.fieldValue] = name
		c.odd = append(c.odd, name)
	}
}

// appearance is a name as a reader sees it: without invisible characters or outer spaces, with one kind of space,
// and with each accented letter in one spelling.
func appearance(name string) string {
	if !strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return name
	}
	visible := strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case unicode.In(r, unicode.Cc, unicode.Cf, unicode.Variation_Selector,
			unicode.Other_Default_Ignorable_Code_Point):
			return -1
		}
		return r
	}, name)
	return norm.NFC.String(strings.TrimSpace(visible))
}

func (in *Inspector) judgeNames() {
	c := &in.names
	if in.options.Whole {
		for name := range in.options.Catalog.AccountsFrom("") {
			c.know("account", name)
		}
	}
	for i, name := range c.odd {
		twin := appearance(name.value)
		_, found := c.plain[name.field][c.hash.of(twin)]
		if !found && (name.field != "account" || !in.options.Catalog.Names(twin)) {
			other := slices.IndexFunc(c.odd[:i], func(o *oddName) bool {
				return o.field == name.field && appearance(o.value) == twin
			})
			if other < 0 {
				continue
			}
			twin = c.odd[other].value
		}
		in.found.add(LookalikeNames, "", 1, 1, func() Warning {
			return Warning{
				Problem: "names that differ from another only by invisible characters, and are billed apart",
				Example: in.placed(name.at, fmt.Sprintf("%s %+q is not %+q", name.field, name.value, twin)),
				Advice:  "retype the name where it comes from, and restate any records that are stored under it",
			}
		})
	}
}
