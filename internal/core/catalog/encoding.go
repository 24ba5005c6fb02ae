package catalog

import (
	"bytes"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"github.com/headroom-metering/headroom/internal/core/codepage"
)

const saveAsUTF8 = "; save it as UTF-8"

// ToUTF8 converts text from the encodings that Windows editors use: UTF-16, UTF-8 with a byte-order mark, and
// Windows-1252. It refuses other code pages, whose names would be garbled and then match no record.
func ToUTF8(data []byte) ([]byte, error) {
	from := unicodeForm(data)
	if from == nil {
		var words codepage.Detector
		_, _ = words.Write(data)
		from, _ = words.Result() // Text that is only mostly UTF-8 is no error there, but is one here.
		if from == nil {
			unknown := &codepage.UnknownError{Word: words.Example()}
			return nil, fmt.Errorf("line %d: %w%s", unknown.Line, unknown, saveAsUTF8)
		}
	}
	text, err := from.NewDecoder().Bytes(data)
	if err != nil {
		return nil, fmt.Errorf("convert it to UTF-8: %w", err)
	}
	return text, nil
}

// unicodeForm returns nil for text in a code page.
func unicodeForm(data []byte) encoding.Encoding {
	switch {
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), len(data) > 1 && data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), len(data) > 1 && data[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case utf8.Valid(data):
		return unicode.UTF8BOM
	}
	return nil
}
