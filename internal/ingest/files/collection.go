package files

import (
	"encoding/json"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

// parseCollection reads an object or a list as programs write one into a cell: as JSON, as Python
// prints it, or as SQL engines print a map. Its error is that of reading it as JSON.
func parseCollection(text string) (jsonscan.Value, error) {
	value, err := jsonscan.Parse(text)
	if err == nil {
		return value, nil
	}
	for _, convert := range [...]func(string) string{fromPython, fromSQLMap} {
		if converted, failed := jsonscan.Parse(convert(text)); failed == nil {
			return converted, nil
		}
	}
	return value, err
}

// eachItem walks a list. BigQuery's console wraps one in an object, and some queries leave only its one item.
func eachItem(list jsonscan.Value, yield func(jsonscan.Value) error) error {
	list = unwrapped(list)
	if list.Kind == jsonscan.Array {
		return jsonscan.Elements(list.Text, yield)
	}
	if list.Text == "{}" {
		return nil
	}
	return yield(list)
}

// unwrapped returns the list in {"credits": [...]}, or else the value itself.
func unwrapped(value jsonscan.Value) jsonscan.Value {
	if value.Kind != jsonscan.Object || !strings.HasSuffix(strings.TrimRight(value.Text, "} \r\n"), "]") {
		return value
	}
	var members []jsonscan.Value
	_ = jsonscan.Members(value.Text, func(name string, inner jsonscan.Value) error {
		if name = strings.TrimPrefix(name, "project."); name != "credits" && name != "labels" && name != "tags" {
			inner.Kind = jsonscan.Null
		}
		members = append(members, inner)
		return nil
	})
	if len(members) == 1 && members[0].Kind == jsonscan.Array {
		return members[0]
	}
	return value
}

var pythonWords = strings.NewReplacer("None", "null", "NULL", "null", "True", "true", "False", "false",
	"(", "[", ")", "]", "}\n {", "},{", "} {", "},{")

// fromPython rewrites the likes of [{'key': 'a', 'value': None}] as JSON. What it can't rewrite stays invalid.
func fromPython(text string) string {
	var out strings.Builder
	for {
		start := strings.IndexAny(text, `'"`)
		if start < 0 {
			return out.String() + pythonWords.Replace(text)
		}
		out.WriteString(pythonWords.Replace(text[:start]))
		quote := text[start]
		text = text[start+1:]
		var content []byte
		for text == "" || text[0] != quote {
			char, _, rest, err := strconv.UnquoteChar(text, quote)
			if err != nil && !strings.HasPrefix(text, `\`) {
				return ""
			} else if err != nil {
				char = '\\' // As in Python, one that starts no escape stands for itself.
				rest = text[1:]
			}
			content = append(content, string(char)...)
			text = rest
		}
		text = text[1:]
		out.WriteString(quoteJSON(string(content)))
	}
}

// fromSQLMap rewrites {a=1, b=2}, which Athena and DuckDB print, as JSON.
func fromSQLMap(text string) string {
	inner, opened := strings.CutPrefix(text, "{")
	inner, closed := strings.CutSuffix(inner, "}")
	if !opened || !closed {
		return ""
	}
	var keys, values []string
	for entry := range strings.SplitSeq(inner, ", ") {
		key, value, ok := strings.Cut(entry, "=")
		switch {
		case ok && !strings.ContainsAny(key, `{["`):
			keys = append(keys, key)
			values = append(values, value)
		case len(values) > 0:
			values[len(values)-1] += ", " + entry // Athena doesn't quote a value that holds a comma.
		default:
			return ""
		}
	}
	members := make([]string, len(keys))
	for i, key := range keys {
		members[i] = quoteJSON(unquoteSQL(key)) + ":" + quoteJSON(unquoteSQL(values[i]))
	}
	return "{" + strings.Join(members, ",") + "}"
}

func unquoteSQL(text string) string {
	if len(text) > 1 && text[0] == '\'' && text[len(text)-1] == '\'' {
		return text[1 : len(text)-1]
	}
	if text == "NULL" || text == "null" {
		return ""
	}
	return text
}

func quoteJSON(text string) string {
	quoted, _ := json.Marshal(text) // A string always encodes.
	return string(quoted)
}
