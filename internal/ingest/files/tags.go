package files

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

const tagPrefix = "tags."

// tagSource is a column of tags. It holds one tag's value if keyFrom is given, and else a whole collection.
type tagSource struct {
	keyFrom, from source
}

// tagColumns finds the columns that are named after a tag: those in which the first group of a pattern is its key.
func (l *layout) tagColumns(pattern *regexp.Regexp, rename func(string) string) []tagSource {
	var tags []tagSource
	for column, header := range l.headers {
		if parts := pattern.FindStringSubmatch(trimHeader(header)); parts != nil {
			tags = append(tags, tagSource{keyFrom: fixedSource(rename(parts[1])), from: columnSource(column)})
		}
	}
	return tags
}

// eachTag yields a row's tags. With each comes the place of its source, of which the first takes precedence.
func (e *export) eachTag(cells []cell, yield func(place int, key, value string) error) error {
	for place := range e.tags {
		tags := &e.tags[place]
		written := tags.from.read(cells)
		var err error
		switch {
		case written.text == "":
		case written.kind == brokenCell:
			err = errors.New(written.text)
		case tags.keyFrom.given:
			err = yield(place, tags.keyFrom.read(cells).text, written.text)
		case !written.isPlaceholder():
			err = eachEntry(written.text, func(key string, value jsonscan.Value) error {
				if e.tagKey != nil {
					key = e.tagKey(key)
				}
				return yield(place, key, cellOf(value).text)
			})
		}
		if err != nil {
			return fmt.Errorf("tags: %w", err)
		}
	}
	return nil
}

// eachEntry walks an object, or a list of keys with their values.
func eachEntry(text string, yield func(key string, value jsonscan.Value) error) error {
	text = strings.TrimSpace(text)
	if text == "{}" || text == "[]" {
		return nil
	}
	if strings.HasPrefix(text, `"`) {
		text = "{" + text + "}" // Azure writes tags without the braces.
	}
	entries, err := parseCollection(text)
	if err != nil {
		return err
	}
	entries = unwrapped(entries)
	if entries.Kind != jsonscan.Array {
		return jsonscan.Members(entries.Text, yield)
	}
	return jsonscan.Elements(entries.Text, func(item jsonscan.Value) error {
		key, value, ok := pairOf(item)
		if !ok {
			return fmt.Errorf("%.40q is not a key with its value", item.Text)
		}
		return yield(key, value)
	})
}

// tagNamed reads one tag. If a row has no tag of exactly that key, one that differs in letter
// case or separators will do, as AWS turns CostCenter into cost_center in some of its formats.
func (e *export) tagNamed(wanted string) source {
	if e.tagKey != nil {
		wanted = e.tagKey(wanted)
	}
	loosely := headerKey(wanted)
	return source{given: true, derive: func(cells []cell) cell {
		var exact, loose tagValue
		err := e.eachTag(cells, func(place int, key, value string) error {
			if key == wanted {
				exact.note(place, value)
			} else if headerKey(strings.TrimPrefix(key, "user:")) == loosely {
				loose.note(place, value)
			}
			return nil
		})
		switch {
		case err != nil:
			return cell{"not readable: " + err.Error(), brokenCell}
		case exact.text != "":
			return exact.cell
		}
		return loose.cell
	}}
}

// tagValue is the value that the first source to have a tag gives it.
type tagValue struct {
	cell
	place int
}

func (v *tagValue) note(place int, value string) {
	switch {
	case value == "":
	case v.text == "":
		*v = tagValue{cell{value, stringCell}, place}
	case place == v.place && value != v.text && v.kind != brokenCell:
		v.cell = cell{fmt.Sprintf("tagged both %.40q and %.40q", v.text, value), brokenCell}
	}
}
