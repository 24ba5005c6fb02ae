package collect

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const (
	maxLineBytes = 1 << 20
	// maxPartBytes bounds the labels in a default instance. Longer ones are replaced by their hash.
	maxPartBytes = 200
)

var errNoValue = errors.New("the value is missing")

// exposition reads the wanted metrics of a page in Prometheus's text format, or in OpenMetrics. The
// reference parser would hold the whole page, make floats of its numbers, and refuse all of it for one line.
type exposition struct {
	wanted      func(metric string) bool
	openMetrics bool

	sample sample
	faults lineFaults
}

// read fails if the page is cut short. A number that lacks its last digits would be
// taken for a counter's restart, and the series that are missing for having ended.
func (e *exposition) read(body io.Reader, yield visitor) error {
	lines := newLineReader(body, maxLineBytes)
	ended := false
	for lines.next() {
		if len(lines.text) == 0 && lines.fault == nil {
			continue
		}
		ended = string(lines.text) == "# EOF"
		switch {
		case ended:
		case bytes.HasPrefix(lines.text, []byte("<")):
			return fmt.Errorf("line %d is markup, not a metric", lines.number)
		case lines.unended:
			return fmt.Errorf("the page is cut short: line %d has no line feed at its end", lines.number)
		case bytes.HasPrefix(lines.text, []byte("#")):
		default:
			if err := e.readLine(lines, yield); err != nil {
				return err
			}
		}
	}
	switch {
	case lines.err != nil:
		return fmt.Errorf("read the metrics: %w", lines.err)
	case e.openMetrics && !ended:
		return errors.New("the page is cut short: OpenMetrics ends with # EOF")
	}
	return e.faults.unlessAnyRead()
}

func (e *exposition) readLine(line *lineReader, yield visitor) error {
	s := &e.sample
	value := ""
	fault := line.fault
	if fault == nil {
		value, fault = e.parse(line.text)
	}
	fault = e.faults.note(line.number, fault)
	switch {
	case e.faults.hopeless():
		return e.faults.first
	case fault != nil:
		return yield(&sample{fault: fault})
	case value == "", strings.EqualFold(value, "NaN"):
		return nil
	}
	s.setValue(value)
	if s.fault != nil {
		s.fault = fmt.Errorf("line %d: %w", line.number, s.fault)
	}
	return yield(s)
}

// parse reads a line's name and labels into the sample, and returns its value, or nothing if it is not wanted.
func (e *exposition) parse(line []byte) (value string, err error) {
	s := &e.sample
	end := bytes.IndexAny(line, "{ \t")
	if end < 0 {
		return "", errNoValue
	}
	if s.metric != string(line[:end]) {
		s.metric = string(line[:end])
	}
	if end > 0 && !e.wanted(s.metric) {
		return "", nil
	}
	s.labels = s.labels[:0]
	text, labelled := strings.CutPrefix(trim(string(line[end:])), "{")
	if labelled {
		text, err = s.parseLabels(text)
	}
	switch {
	case err != nil:
		return "", err
	case s.metric == "":
		return "", errors.New("the metric's name is missing")
	case !e.wanted(s.metric):
		return "", nil
	}
	s.nameByLabels()
	// A timestamp or an exemplar may follow.
	value = trim(text)
	if end := strings.IndexAny(value, " \t"); end >= 0 {
		value = value[:end]
	}
	if value == "" {
		return "", errNoValue
	}
	return value, nil
}

func (s *sample) nameByLabels() {
	slices.SortFunc(s.labels, func(a, b label) int { return cmp.Compare(a.Name, b.Name) })
	part := make([]byte, 0, maxPartBytes)
	for _, l := range s.labels {
		part = append(append(append(append(part, ','), l.Name...), '='), l.Value...)
	}
	s.part = string(part[min(1, len(part)):])
	if len(part) > maxPartBytes {
		s.part = fmt.Sprintf("%.16x", sha256.Sum256([]byte(s.part)))
	}
}

func trim(text string) string { return strings.TrimLeft(text, " \t") }

// parseLabels reads up to the closing brace, and returns what follows it. A quoted
// name with no value is the metric's, which is how one with dots or the like is written.
func (s *sample) parseLabels(text string) (string, error) {
	for {
		rest, closed := strings.CutPrefix(trim(text), "}")
		if closed {
			return rest, nil
		}
		name, rest, quoted := cutQuoted(rest)
		if !quoted {
			end := max(strings.IndexByte(rest, '='), 0)
			name = strings.TrimRight(rest[:end], " \t")
			rest = rest[end:]
		}
		rest, valued := strings.CutPrefix(trim(rest), "=")
		if quoted && !valued && s.metric == "" {
			s.metric = name
		} else {
			var value string
			value, rest, quoted = cutQuoted(trim(rest))
			if !valued || !quoted {
				return "", fmt.Errorf(`%.40q is not NAME="VALUE"`, text)
			}
			s.labels = append(s.labels, label{Name: name, Value: value})
		}
		text = strings.TrimPrefix(trim(rest), ",")
	}
}

var unescape = strings.NewReplacer(`\\`, `\`, `\"`, `"`, `\n`, "\n")

// cutQuoted reads the quoted string that text starts with. If there is none, rest is text.
func cutQuoted(text string) (value, rest string, found bool) {
	if !strings.HasPrefix(text, `"`) {
		return "", text, false
	}
	end := 1
	for ; end < len(text) && text[end] != '"'; end++ {
		if text[end] == '\\' {
			end++
		}
	}
	if end >= len(text) {
		return "", text, false
	}
	value = text[1:end]
	if strings.Contains(value, `\`) {
		value = unescape.Replace(value)
	}
	return value, text[end+1:], true
}
