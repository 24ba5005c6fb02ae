package files

import (
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

// This file reads values within a cell, by dotted names.

func cellOf(value jsonscan.Value) cell {
	if value.Kind == jsonscan.Null {
		return cell{kind: stringCell}
	}
	return cell{value.Text, cellKinds[value.Kind]}
}

// isCollection reports whether a cell is an object or a list, or text that may spell one.
func (c cell) isCollection() bool {
	return c.kind == nestedCell || c.kind <= stringCell && c.text != "" && (c.text[0] == '{' || c.text[0] == '[')
}

// memberSource reads a dotted path within a column.
func memberSource(column int, path string) source {
	return source{given: true, derive: func(cells []cell) cell {
		if column >= len(cells) || !cells[column].isCollection() {
			return cell{}
		}
		value, err := parseCollection(cells[column].text)
		if err != nil {
			return cell{"within a cell that can't be read: " + err.Error(), brokenCell}
		}
		return member(value, path)
	}}
}

// member follows a dotted path, in any letter case. Names may hold dots themselves. A list is indexed
// from 0, or by key if it holds pairs. It returns the zero cell only if there is no such member.
func member(parent jsonscan.Value, path string) cell {
	var exact, loose cell
	note := func(kept *cell, found cell) {
		if *kept == (cell{}) {
			*kept = found
		} else if found != (cell{}) && found != *kept {
			*kept = cell{"given twice, and there is no telling which is meant", brokenCell}
		}
	}
	visit := func(name string, value jsonscan.Value) error {
		rest, ok := cutPrefixFold(path, name)
		var found cell
		switch {
		case ok && rest == "":
			found = cellOf(value)
		case ok && rest[0] == '.':
			found = member(value, rest[1:])
		}
		if strings.HasPrefix(path, name) {
			note(&exact, found)
		} else {
			note(&loose, found)
		}
		return nil
	}
	// The parent has been parsed, so walking it again can't fail.
	switch parent.Kind {
	case jsonscan.Object:
		_ = jsonscan.Members(parent.Text, visit)
	case jsonscan.Array:
		index := 0
		_ = jsonscan.Elements(parent.Text, func(item jsonscan.Value) error {
			_ = visit(strconv.Itoa(index), item)
			index++
			if key, value, ok := pairOf(item); ok {
				_ = visit(key, value)
			}
			return nil
		})
	}
	if exact != (cell{}) {
		return exact
	}
	return loose
}

// pairOf reads {"key": K, "value": V} or [K, V].
func pairOf(item jsonscan.Value) (key string, value jsonscan.Value, ok bool) {
	take := func(name string, part jsonscan.Value) error {
		switch {
		case strings.EqualFold(name, "key"):
			key = part.Text
			ok = part.Kind == jsonscan.String
		case strings.EqualFold(name, "value"):
			value = part
		}
		return nil
	}
	switch item.Kind {
	case jsonscan.Object:
		_ = jsonscan.Members(item.Text, take)
	case jsonscan.Array:
		names := []string{"key", "value"}
		_ = jsonscan.Elements(item.Text, func(part jsonscan.Value) error {
			if len(names) == 0 {
				ok = false
				return errStop
			}
			name := names[0]
			names = names[1:]
			return take(name, part)
		})
	}
	return key, value, ok
}

// flatten yields the values within nested objects, under dotted names. A list stays one value.
func flatten(name string, c cell, yield func(name string, value cell)) {
	if c.kind != nestedCell || c.text[0] != '{' {
		yield(name, c)
		return
	}
	_ = jsonscan.Members(c.text, func(inner string, value jsonscan.Value) error {
		flatten(name+"."+inner, cellOf(value), yield)
		return nil
	})
}

func cutPrefixFold(text, prefix string) (string, bool) {
	if len(text) < len(prefix) || !strings.EqualFold(text[:len(prefix)], prefix) {
		return text, false
	}
	return text[len(prefix):], true
}
