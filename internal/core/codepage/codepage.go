// Package codepage tells which encoding a text with no byte-order mark is in, where its words show that.
package codepage

import (
	"bytes"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
)

// Word is a word as it was written, not decoded, and its line from 1.
type Word struct {
	Line int
	Text string
}

// UnknownError reports a word that is neither UTF-8 nor likely in Windows-1252.
type UnknownError struct{ Word }

func (e *UnknownError) Error() string {
	return fmt.Sprintf("%.40q is not UTF-8, and the file does not show its code page", e.Text)
}

// tally counts words, and keeps the first.
type tally struct {
	first Word
	count int
}

func (t *tally) add(line int, word []byte) {
	t.count++
	if t.count == 1 {
		t.first = Word{line, string(word)}
	}
}

// maxWordBytes bounds the unfinished word that a Detector keeps between writes.
const maxWordBytes = 256

// Detector is a writer that examines every word with a non-ASCII byte. It tells
// UTF-8 from a code page, and Windows-1252 from the other code pages.
type Detector struct {
	lines int
	// word is the run of letters and high bytes that the last write ended in.
	word []byte
	// unicode, western and foreign count the words that are valid UTF-8, that look right in
	// Windows-1252, and that are neither.
	unicode, western, foreign tally
}

func inWord(c byte) bool { return c >= utf8.RuneSelf || (c|0x20)-'a' < 26 }

// Write examines the next part of the text. It never fails.
func (c *Detector) Write(p []byte) (int, error) {
	// Most input is ASCII: then only the words at the two ends need a look.
	rest := p
	if utf8.Valid(p) && utf8.RuneCount(p) == len(p) && len(p) > 2*maxWordBytes {
		c.scan(p[:maxWordBytes])
		c.endWord()
		c.lines += bytes.Count(p[maxWordBytes:len(p)-maxWordBytes], []byte{'\n'})
		rest = p[len(p)-maxWordBytes:]
	}
	c.scan(rest)
	return len(p), nil
}

func (c *Detector) scan(p []byte) {
	for _, b := range p {
		if !inWord(b) || len(c.word) >= maxWordBytes && (utf8.RuneStart(b) || len(c.word) > 2*maxWordBytes) {
			c.endWord()
		}
		if inWord(b) {
			c.word = append(c.word, b)
		} else if b == '\n' {
			c.lines++
		}
	}
}

func (c *Detector) endWord() {
	word := c.word
	c.word = c.word[:0]
	switch valid := utf8.Valid(word); {
	case valid && utf8.RuneCount(word) == len(word):
	case valid:
		c.unicode.add(c.lines+1, word)
	case isWestern(word):
		c.western.add(c.lines+1, word)
	default:
		c.foreign.add(c.lines+1, word)
	}
}

// isWestern reports whether a word looks right in Windows-1252. Other scripts
// give long runs of accents there, and other Latin code pages give symbols
// inside words, capitals after small letters, or letters that the West hardly uses.
func isWestern(word []byte) bool {
	chars := make([]rune, len(word)+2)
	for i, b := range word {
		chars[i+1] = charmap.Windows1252.DecodeByte(b)
	}
	run := 0
	for i := 1; i <= len(word); i++ {
		before := chars[i-1]
		char := chars[i]
		after := chars[i+1]
		run++
		if char < utf8.RuneSelf || char == '\u00A0' {
			run = 0
			continue
		}
		switch {
		case run > 3, run == 3 && len(word) == 3, strings.ContainsRune("\uFFFDŠšŽžŸƒˆ˜ðÐþÞýÝÿ¹¼¾¯¸¨¤¦¬‚†‡‰", char):
			return false
		case unicode.IsUpper(char) && unicode.IsLower(before):
			return false
		case !unicode.IsLetter(char) && !strings.ContainsRune("’–—·´", char) &&
			unicode.IsLetter(before) && unicode.IsLetter(after):
			return false
		}
	}
	return true
}

// Result returns Windows-1252, or nil if most words are UTF-8, or else an *UnknownError.
func (c *Detector) Result() (encoding.Encoding, error) {
	c.endWord()
	switch {
	case c.unicode.count >= c.western.count+c.foreign.count:
		return nil, nil
	case c.foreign.count == 0 && c.unicode.count == 0:
		return charmap.Windows1252, nil
	}
	return nil, &UnknownError{c.Example()}
}

// Example returns a word that is not UTF-8, if there is one. It prefers one that is not Western either.
func (c *Detector) Example() Word {
	if c.foreign.count > 0 {
		return c.foreign.first
	}
	return c.western.first
}
