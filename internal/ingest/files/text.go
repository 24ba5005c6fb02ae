package files

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/headroom-metering/headroom/internal/core/codepage"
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

// detectedEncoding returns the encoding of an input that has no byte-order mark. nil means UTF-8, and then any
// row that is not UTF-8 is refused alone.
func detectedEncoding(words *codepage.Detector) (encoding.Encoding, error) {
	from, err := words.Result()
	if unknown, ok := errors.AsType[*codepage.UnknownError](err); ok {
		return nil, errorAt(unknown.Line, "%w; name it, as in --encoding windows-1250", unknown)
	}
	return from, err
}
