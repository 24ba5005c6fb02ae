// Package jsonscan reads JSON without reflection, and without turning numbers into floats.
//
// A Stream splits its input into records, and Members, Elements and Parse take one record apart. Their
// results are slices of the text they were given, so they allocate only for a string that has escapes.
//
// It is on the path of every JSON record and CloudEvent. go-json-experiment's jsontext, used in
// its fastest way, takes twice the CPU for the same work. See docs/performance.md.
package jsonscan

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxDepth is how deeply arrays and objects may nest within one record.
const MaxDepth = 32

// With these errors the JSON is still well formed, so the records that follow can be read.
var (
	ErrDepth   = fmt.Errorf("the JSON nests more than %d deep", MaxDepth)
	ErrUnicode = errors.New("a JSON string is not valid Unicode")
)

// Kind is the type of a JSON value.
type Kind uint8

// The kinds of value.
const (
	Null Kind = iota
	Bool
	Number
	String
	Array
	Object
)

func (k Kind) String() string {
	return [...]string{"null", "a boolean", "a number", "a string", "an array", "an object"}[k]
}

// Value is one JSON value. Text is a string's content, or else the value as written.
type Value struct {
	Kind Kind
	Text string
}

// SyntaxError reports text that is not JSON.
type SyntaxError struct {
	// Wanted describes what was expected, and Found is the start of the text that was there instead.
	Wanted, Found string
}

func (e *SyntaxError) Error() string {
	if e.Found == "" {
		return "invalid JSON: it ends before " + e.Wanted
	}
	return fmt.Sprintf("invalid JSON: expected %s at %q", e.Wanted, e.Found)
}

// Parse checks that text is one JSON value, and returns it.
func Parse(text string) (Value, error) {
	s := scanner{text: text}
	value, err := s.value()
	if err != nil {
		return Value{}, err
	}
	return value, s.end()
}

// Members calls yield for each member of an object, in order, repeats
// included. It checks as it goes, so an error may follow some calls.
func Members(object string, yield func(name string, value Value) error) error {
	return walk(object, '{', Object, yield)
}

// Elements is Members for an array.
func Elements(array string, yield func(Value) error) error {
	return walk(array, '[', Array, func(_ string, value Value) error { return yield(value) })
}

// Objects walks an array of objects in one pass. For each element it calls member with
// each of the element's members, and then done with the element itself.
func Objects(array string, member func(name string, value Value) error, done func(Value) error) error {
	s := scanner{text: array, inner: member}
	return s.walk('[', Array, func(_ string, value Value) error { return done(value) })
}

func walk(text string, open byte, kind Kind, yield func(string, Value) error) error {
	s := scanner{text: text}
	return s.walk(open, kind, yield)
}

func (s *scanner) walk(open byte, kind Kind, yield func(string, Value) error) error {
	if s.peek() != open {
		value, err := Parse(s.text)
		if err != nil {
			return err
		}
		return fmt.Errorf("expected %s, not %s", kind, value.Kind)
	}
	if err := s.container(yield); err != nil {
		return err
	}
	return s.end()
}

type scanner struct {
	text      string
	at, depth int
	// inner, if set, is called with the members of the objects one level down.
	inner func(string, Value) error
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\r' || c == '\t' }

// peek skips white space and returns the next byte, or 0 at the end.
func (s *scanner) peek() byte {
	for ; s.at < len(s.text); s.at++ {
		if c := s.text[s.at]; !isSpace(c) {
			return c
		}
	}
	return 0
}

func (s *scanner) expected(what string) error {
	return &SyntaxError{Wanted: what, Found: s.text[s.at:min(s.at+24, len(s.text))]}
}

func (s *scanner) end() error {
	s.peek()
	if s.at < len(s.text) {
		return s.expected("the end of the record")
	}
	return nil
}

func (s *scanner) value() (Value, error) {
	first := s.peek()
	start := s.at
	switch first {
	case '"':
		text, err := s.quoted()
		return Value{String, text}, err
	case '{', '[':
		kind := Object
		if first == '[' {
			kind = Array
		}
		var yield func(string, Value) error
		if s.depth == 1 && kind == Object {
			yield = s.inner
		}
		err := s.container(yield)
		return Value{kind, s.text[start:s.at]}, err
	case 't', 'f', 'n':
		for _, word := range [...]Value{{Bool, "true"}, {Bool, "false"}, {Null, "null"}} {
			if strings.HasPrefix(s.text[start:], word.Text) {
				s.at += len(word.Text)
				return word, nil
			}
		}
	}
	if !s.number() {
		s.at = start
		return Value{}, s.expected("a value")
	}
	return Value{Number, s.text[start:s.at]}, nil
}

func (s *scanner) container(yield func(string, Value) error) error {
	closer := byte(']')
	wanted := "a comma or ]"
	if s.text[s.at] == '{' {
		closer = '}'
		wanted = "a comma or }"
	}
	s.depth++
	if s.depth > MaxDepth {
		return ErrDepth
	}
	s.at++
	for more := s.peek() != closer; more; more = s.peek() == ',' && s.take(',') {
		var name string
		var err error
		if closer == '}' {
			name, err = s.name()
			if err != nil {
				return err
			}
		}
		value, err := s.value()
		if err == nil && yield != nil {
			err = yield(name, value)
		}
		if err != nil {
			return err
		}
	}
	if !s.take(closer) {
		return s.expected(wanted)
	}
	s.depth--
	return nil
}

func (s *scanner) name() (string, error) {
	if s.peek() != '"' {
		return "", s.expected("a name in double quotes")
	}
	name, err := s.quoted()
	if err != nil {
		return "", err
	}
	s.peek()
	if !s.take(':') {
		return "", s.expected("a colon")
	}
	return name, nil
}

func (s *scanner) take(c byte) bool {
	if s.at < len(s.text) && s.text[s.at] == c {
		s.at++
		return true
	}
	return false
}

func (s *scanner) digits() bool {
	start := s.at
	for s.at < len(s.text) && s.text[s.at]-'0' <= 9 {
		s.at++
	}
	return s.at > start
}

func (s *scanner) number() bool {
	s.take('-')
	if !s.take('0') && !s.digits() || s.take('.') && !s.digits() {
		return false
	}
	if s.take('e') || s.take('E') {
		_ = s.take('+') || s.take('-')
		return s.digits()
	}
	return true
}

// ordinary marks the bytes that need no special handling in a string: printable ASCII other than " and \.
var ordinary = func() (table [256]bool) {
	for c := ' '; c < utf8.RuneSelf; c++ {
		table[c] = c != '"' && c != '\\'
	}
	return table
}()

func (s *scanner) quoted() (string, error) {
	text := s.text
	start := s.at + 1
	plain := start
	for plain < len(text) && ordinary[text[plain]] {
		plain++
	}
	if plain < len(text) && text[plain] == '"' {
		s.at = plain + 1
		return text[start:plain], nil
	}
	var seen byte
	escaped := false
	for i := plain; i < len(text); i++ {
		c := text[i]
		seen |= c
		switch {
		case c == '"':
			if seen >= utf8.RuneSelf && !utf8.ValidString(text[start:i]) {
				return "", ErrUnicode
			}
			if escaped {
				return s.unescape(start, i)
			}
			s.at = i + 1
			return text[start:i], nil
		case c == '\\':
			escaped = true
			i++
		case c < ' ':
			s.at = i
			return "", s.expected("a closing quote")
		}
	}
	s.at = len(text)
	return "", s.expected("a closing quote")
}

func (s *scanner) unescape(start, end int) (string, error) {
	out := make([]byte, 0, end-start)
	for s.at = start; s.at < end; {
		if c := s.text[s.at]; c != '\\' {
			out = append(out, c)
			s.at++
			continue
		}
		if i := strings.IndexByte(`"\/bfnrt`, s.text[s.at+1]); i >= 0 {
			out = append(out, "\"\\/\b\f\n\r\t"[i])
			s.at += 2
			continue
		}
		char, ok := s.codeUnit(end)
		if !ok {
			return "", s.expected("a known escape")
		}
		if utf16.IsSurrogate(char) {
			// Refuse an unpaired surrogate. Replacing it with U+FFFD could make two different names equal.
			low, _ := s.codeUnit(end)
			char = utf16.DecodeRune(char, low)
			if char == utf8.RuneError {
				return "", ErrUnicode
			}
		}
		out = utf8.AppendRune(out, char)
	}
	s.at++
	return string(out), nil
}

func (s *scanner) codeUnit(end int) (rune, bool) {
	if s.at+6 > end || s.text[s.at:s.at+2] != `\u` {
		return 0, false
	}
	unit, err := strconv.ParseUint(s.text[s.at+2:s.at+6], 16, 16)
	if err != nil {
		return 0, false
	}
	s.at += 6
	return rune(unit), true
}
