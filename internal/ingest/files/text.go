package files

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const byteOrderMark = "\uFEFF"

// text is an input as UTF-8 with no byte-order mark.
type text struct {
	open func() (io.Reader, error)
	// head is its start, enough to hold the longest record.
	head       []byte
	transcoded bool
}

// newText decodes from an encoding, which is nil for UTF-8.
func newText(open func() (io.Reader, error), from encoding.Encoding) (*text, error) {
	t := &text{transcoded: from != nil && from != utf.UTF8}
	t.open = func() (io.Reader, error) {
		source, err := open()
		if err != nil {
			return nil, err
		}
		if t.transcoded {
			source = from.NewDecoder().Reader(source)
		}
		buffered := bufio.NewReader(source)
		if start, _ := buffered.Peek(len(byteOrderMark)); string(start) == byteOrderMark {
			_, _ = buffered.Discard(len(byteOrderMark))
		}
		return buffered, nil
	}
	source, err := t.open()
	if err != nil {
		return nil, err
	}
	t.head, err = io.ReadAll(io.LimitReader(source, MaxLineBytes))
	return t, err
}

var errGarbled = errors.New("the row has a NUL byte, or bytes that are not text in the input's encoding")

// isGarbled finds bytes that mean nothing in the encoding. A decoder turns them into U+FFFD.
func (t *text) isGarbled(line string) bool {
	return !utf8.ValidString(line) || strings.IndexByte(line, 0) >= 0 ||
		t.transcoded && strings.Contains(line, "\uFFFD")
}

func namedEncoding(name string) (encoding.Encoding, error) {
	if name == "" {
		return nil, nil
	}
	if found, err := htmlindex.Get(name); err == nil {
		return found, nil
	}
	if found, err := ianaindex.IANA.Encoding(name); err == nil && found != nil {
		return found, nil
	}
	return nil, fmt.Errorf("--encoding %q is unknown; give a name such as utf-8, windows-1252 or shift_jis", name)
}

// markedEncoding reads a byte-order mark, or the zero bytes that wide encodings give ASCII.
func markedEncoding(head []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	var zeros [4]int
	sample := head[:min(len(head), 1024)&^3]
	for i, c := range sample {
		if c == 0 {
			zeros[i%4]++
		}
	}
	mostly := func(a, b int) bool { return min(zeros[a], zeros[b]) > len(sample)/8 }
	switch {
	case starts(byteOrderMark):
		return utf.UTF8
	case starts("\xff\xfe\x00\x00"), mostly(1, 2) && !mostly(0, 0):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"), mostly(1, 2) && !mostly(3, 3):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), mostly(1, 3) && !mostly(0, 2):
		return utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)
	case starts("\xfe\xff"), mostly(0, 2) && !mostly(1, 3):
		return utf.UTF16(utf.BigEndian, utf.IgnoreBOM)
	}
	return nil
}

// maxWordBytes bounds the unfinished word that an encodingDetector keeps between writes.
const maxWordBytes = 256

// encodingDetector is a writer that examines every word with a non-ASCII byte. It tells
// UTF-8 from a code page, and Windows-1252 from the other code pages.
type encodingDetector struct {
	lines int
	// word is the run of letters and high bytes that the last write ended in.
	word []byte
	// unicode, western and foreign count the words that are valid UTF-8, that look right in
	// Windows-1252, and that are neither.
	unicode, western, foreign evidence
}

func inWord(c byte) bool { return c >= utf8.RuneSelf || (c|0x20)-'a' < 26 }

func (c *encodingDetector) Write(p []byte) (int, error) {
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

func (c *encodingDetector) scan(p []byte) {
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

func (c *encodingDetector) endWord() {
	word := c.word
	c.word = c.word[:0]
	switch valid := utf8.Valid(word); {
	case valid && utf8.RuneCount(word) == len(word):
	case valid:
		c.unicode.note(c.lines+1, string(word))
	case isWestern(word):
		c.western.note(c.lines+1, string(word))
	default:
		c.foreign.note(c.lines+1, string(word))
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

// result returns the encoding of an input that has no byte-order mark. nil means UTF-8.
func (c *encodingDetector) result() (encoding.Encoding, error) {
	c.endWord()
	doubt := c.foreign
	switch {
	case c.unicode.count >= c.western.count+c.foreign.count:
		return nil, nil // Any row that is not UTF-8 is refused alone.
	case c.foreign.count == 0 && c.unicode.count == 0:
		return charmap.Windows1252, nil
	case c.foreign.count == 0:
		doubt = c.western
	}
	return nil, errorAt(doubt.line,
		"%.40q is not UTF-8, and the file does not show its code page; name it, as in --encoding windows-1250",
		doubt.text)
}
