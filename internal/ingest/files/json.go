package files

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

// keptLayouts is how many distinct lists of member names keep their layout cached. Most senders use
// only a few, but BigQuery leaves out each member that is null.
const keptLayouts = 64

var cellKinds = [...]cellKind{
	jsonscan.Bool: stringCell, jsonscan.Number: numberCell, jsonscan.String: stringCell,
	jsonscan.Array: nestedCell, jsonscan.Object: nestedCell,
}

// isJSON also looks at the second line, so that JSON Lines with a bad first line is not mistaken for CSV.
func isJSON(head []byte) bool {
	_, second, _ := bytes.Cut(bytes.TrimSpace(head), []byte{'\n'})
	second = bytes.TrimSpace(second)
	return startsJSON(head) ||
		len(second) > 1 && startsJSON(second) && bytes.IndexByte([]byte("\"{ \r\n"), second[1]) >= 0
}

// startsJSON tells JSON from a table whose title starts with a bracket.
func startsJSON(head []byte) bool {
	head = bytes.TrimSpace(head)
	if rest, ok := bytes.CutPrefix(head, []byte("[")); ok {
		head = bytes.TrimSpace(rest)
		return len(head) == 0 || bytes.IndexByte([]byte(`{["]`), head[0]) >= 0
	}
	return bytes.HasPrefix(head, []byte("{"))
}

// jsonReader treats each object as a row that brings its own header.
type jsonReader struct {
	mapping *mapping
	layouts []*layout
	names   []string
	raw     rawRow
}

func walkJSON(t *text, m *mapping, yield func(*rawRow) error) error {
	source, err := t.open()
	if err != nil {
		return err
	}
	framing := jsonscan.Detect(t.head)
	stream := jsonscan.NewStream(source, framing)
	r := jsonReader{mapping: m}
	for raw := &r.raw; ; raw.place++ {
		raw.json, err = stream.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return &Error{Line: stream.Line(), Err: err}
		}
		raw.line = stream.Line()
		raw.err = r.read()
		if raw.err == nil && t.transcoded && t.isGarbled(raw.json) {
			raw.err = errGarbled
		}
		if raw.err != nil && framing != jsonscan.Lines {
			if _, broken := errors.AsType[*jsonscan.SyntaxError](raw.err); broken {
				return &Error{Line: raw.line, Err: raw.err}
			}
		}
		if err := yield(raw); err != nil {
			return err
		}
	}
}

func (r *jsonReader) read() error {
	r.names = r.names[:0]
	r.raw.cells = r.raw.cells[:0]
	err := jsonscan.Members(r.raw.json, func(name string, value jsonscan.Value) error {
		if len(r.names) == MaxColumns {
			return errTooWide
		}
		r.names = append(r.names, name)
		r.raw.cells = append(r.raw.cells, cellOf(value))
		return nil
	})
	if err != nil {
		return err
	}
	at := slices.IndexFunc(r.layouts, func(l *layout) bool { return slices.Equal(l.headers, r.names) })
	if at < 0 {
		at = 0
		kept := r.layouts[:min(len(r.layouts), keptLayouts-1)]
		r.layouts = slices.Insert(kept, 0, r.mapping.bind(slices.Clone(r.names)))
	}
	r.raw.layout = r.layouts[at]
	if r.raw.layout.repeated != "" {
		return r.raw.layout.repeatedError()
	}
	return nil
}

func openJSON(t *text, m *mapping) *document {
	return &document{walk: requireColumns(func(yield func(*rawRow) error) error { return walkJSON(t, m, yield) })}
}

// requireColumns is for rows that bring their own headers. One that lacks a required member is
// refused on its own. If every one lacks the same, the flags are wrong, so the whole file is
// refused with one message that says how to fix them.
func requireColumns(rows grid) grid {
	return func(yield func(*rawRow) error) error {
		var lacking *layout
		var line int
		var seen samples
		err := rows(func(raw *rawRow) error {
			if raw.err == nil && lacking == nil {
				first := *raw.layout
				first.missing = slices.Clone(first.missing)
				first.absent = slices.Clone(first.absent)
				lacking = &first
				line = raw.line
			}
			if raw.err == nil && !lacking.fits() {
				lacking.missing = intersect(lacking.missing, raw.layout.missing)
				lacking.absent = intersect(lacking.absent, raw.layout.absent)
				seen.add(raw.layout, raw.cells)
			}
			return yield(raw)
		})
		if err == nil && lacking != nil && !lacking.fits() {
			return &Error{Line: line, Err: lacking.mismatchError(&seen)}
		}
		return err
	}
}

func intersect[T comparable](kept, other []T) []T {
	return slices.DeleteFunc(kept, func(item T) bool { return !slices.Contains(other, item) })
}
