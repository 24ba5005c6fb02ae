package jsonscan_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

func cut(r io.Reader, framing jsonscan.Framing) (records []string, err error) {
	stream := jsonscan.NewStream(r, framing)
	for {
		record, err := stream.Next()
		if errors.Is(err, io.EOF) {
			return records, nil
		} else if err != nil {
			return records, err
		}
		records = append(records, fmt.Sprintf("%d:%s", stream.Line(), record))
	}
}

func TestStreamCutsRecordsAndCountsLines(t *testing.T) {
	for text, want := range map[string][]string{
		"":                               nil,
		"\n[ ]\n":                        nil,
		"{\"a\":\r\n\r\n{}\r{}":          {`1:{"a":`, "3:{}", "4:{}"},
		"[{\"]\":\"\\\"}\"},\n1,\n[\n]]": {`1:{"]":"\"}"}`, "2:1", "3:[\n]"},
		"{\n}\n\n{\n}{}":                 {"1:{\n}", "4:{\n}", "5:{}"},
	} {
		got, err := cut(iotest.OneByteReader(strings.NewReader(text)), jsonscan.Detect([]byte(text)))
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%q gave %q, %v", text, got, err)
		}
	}
	for _, text := range []string{"[", "[{}", "[{},]", "[,]", "[{} {}]", "[]x"} {
		if got, err := cut(strings.NewReader(text), jsonscan.Arrays); err == nil {
			t.Errorf("%q gave %q", text, got)
		}
	}
}

func TestAFailedReadGivesNoHalfRecord(t *testing.T) {
	got, err := cut(io.MultiReader(strings.NewReader("{}\n12"), iotest.ErrReader(io.ErrClosedPipe)), jsonscan.Lines)
	if !errors.Is(err, io.ErrClosedPipe) || !slices.Equal(got, []string{"1:{}"}) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestMembersKeepsNumbersAsWritten(t *testing.T) {
	var got []string
	err := jsonscan.Members(
		`{"a\n":1.50e+2, "b":"\ud83d\ude00", "b":[1, {}]}`,
		func(name string, value jsonscan.Value) error {
			got = append(got, name, value.Kind.String(), value.Text)
			return nil
		},
	)
	if want := []string{
		"a\n", "a number", "1.50e+2", "b", "a string", "😀", "b", "an array", "[1, {}]",
	}; err != nil ||
		!slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

// FuzzAgainstEncodingJSON holds the scanner and the stream to the standard library's verdict.
func FuzzAgainstEncodingJSON(f *testing.F) {
	for _, seed := range []string{
		`{"a":[1,-0.5e3,true,null]}`, `"\u00e9\ud83d\ude00\/"`, `[{"a":"]"}, 2 ]`, `01`, `{"a":1,}`, `"\ud800"`,
		"1\x00",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		records, cutErr := cut(iotest.HalfReader(strings.NewReader(text)), jsonscan.Detect([]byte(text)))
		value, err := jsonscan.Parse(text)
		if errors.Is(err, jsonscan.ErrDepth) || errors.Is(err, jsonscan.ErrUnicode) {
			return // The standard library is laxer in these two.
		}
		if (err == nil) != json.Valid([]byte(text)) {
			t.Fatalf("Parse gave %v", err)
		}
		var content string
		if err == nil && value.Kind == jsonscan.String &&
			(json.Unmarshal([]byte(text), &content) != nil || content != value.Text) {
			t.Fatalf("got %q, want %q", value.Text, content)
		}
		var want []json.RawMessage
		if err == nil && value.Kind == jsonscan.Array && json.Unmarshal([]byte(text), &want) == nil {
			count := 0
			err := jsonscan.Elements(text, func(jsonscan.Value) error { count++; return nil })
			if err != nil || cutErr != nil || count != len(want) || len(records) != len(want) {
				t.Fatalf("%d elements, %v; records %q, %v; want %d", count, err, records, cutErr, len(want))
			}
		}
	})
}
