package main

import (
	"bytes"
	"fmt"
	"os"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

// A body holds one client batch, and is read many times, as a server would read many requests.
const (
	batchRecords = 5000
	batches      = 400
)

var jsonComparisons = []comparison{
	{"2 million records as JSON Lines", writeLines, []reader{
		{"jsonscan", repeated(scanLines)},
		{"jsontext", repeated(decodeLines)},
	}},
	{"2 million CloudEvents in batches", writeEvents, []reader{
		{"jsonscan", repeated(scanArray)},
		{"jsontext", repeated(decodeArray)},
	}},
}

func writeLines(path string) error {
	var lines []byte
	for i := range batchRecords {
		lines = fmt.Appendf(lines, `{"time":"2026-03-02T09:%02d:%02dZ","account":"customer-%d","resource":"egress",`+
			`"quantity":%d.25,"cloud":"aws","instance":"i-0%016x","id":"request-%d",`+
			`"attributes":{"region":"eu-west-1"}}`+"\n", i/60%60, i%60, i%200, i, i*7919, i)
	}
	return os.WriteFile(path, lines, 0o600)
}

func writeEvents(path string) error {
	events := make([]string, batchRecords)
	for i := range events {
		events[i] = fmt.Sprintf(`{"specversion":"1.0","type":"prompt","id":"%032x","source":"chat-api",`+
			`"subject":"customer-%d","time":"2026-03-02T09:%02d:%02d.000Z",`+
			`"data":{"tokens":%d,"model":"large","route":"/v1/chat"}}`, i*7919, i%200, i/60%60, i%60, i)
	}
	return os.WriteFile(path, []byte("["+strings.Join(events, ",")+"]"), 0o600)
}

// totals counts the members that a reader found, and the bytes of their names and values.
type totals struct{ members, bytes int }

func (t *totals) add(name, value string) {
	t.members++
	t.bytes += len(name) + len(value)
}

func (t *totals) member(name string, value jsonscan.Value) error {
	t.add(name, value.Text)
	return nil
}

// body holds a request in both forms, so that no reader pays for converting it.
type body struct {
	bytes []byte
	text  string
}

func repeated(read func(b body, found *totals) error) func(string) (string, error) {
	return func(path string) (string, error) {
		content, err := os.ReadFile(path)
		if err != nil {
			return "", err
		}
		b := body{content, string(content)}
		var found totals
		for range batches {
			if err := read(b, &found); err != nil {
				return "", err
			}
		}
		return fmt.Sprint(found), nil
	}
}

func scanLines(b body, found *totals) error {
	for line := range strings.Lines(b.text) {
		if err := jsonscan.Members(line, found.member); err != nil {
			return err
		}
	}
	return nil
}

func scanArray(b body, found *totals) error {
	return jsonscan.Objects(b.text, found.member, func(jsonscan.Value) error { return nil })
}

// decoder uses jsontext in its fastest way: over a bytes.Buffer, which it does not copy, without its check for
// duplicate names, and with strings that are slices of the body, so that it allocates nothing for a member.
type decoder struct {
	*jsontext.Decoder
	body string
}

func newDecoder(b body) decoder {
	return decoder{jsontext.NewDecoder(bytes.NewBuffer(b.bytes), jsontext.AllowDuplicateNames(true)), b.text}
}

// text returns a string's content, or any other value as it was written.
func (d decoder) text() (string, error) {
	value, err := d.ReadValue()
	if err != nil {
		return "", err
	}
	end := int(d.InputOffset())
	written := d.body[end-len(value) : end]
	switch {
	case written[0] != '"':
		return written, nil
	case strings.IndexByte(written, '\\') < 0:
		return written[1 : len(written)-1], nil
	}
	unquoted, err := jsontext.AppendUnquote(nil, value)
	return string(unquoted), err
}

// objects reads objects for as long as one follows.
func (d decoder) objects(found *totals) error {
	for d.PeekKind() == '{' {
		if _, err := d.ReadToken(); err != nil {
			return err
		}
		for d.PeekKind() != '}' {
			name, err := d.text()
			if err != nil {
				return err
			}
			value, err := d.text()
			if err != nil {
				return err
			}
			found.add(name, value)
		}
		if _, err := d.ReadToken(); err != nil {
			return err
		}
	}
	return nil
}

func decodeLines(b body, found *totals) error { return newDecoder(b).objects(found) }

func decodeArray(b body, found *totals) error {
	d := newDecoder(b)
	if _, err := d.ReadToken(); err != nil {
		return err
	}
	if err := d.objects(found); err != nil {
		return err
	}
	_, err := d.ReadToken()
	return err
}
