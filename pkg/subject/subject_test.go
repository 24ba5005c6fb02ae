package subject_test

import (
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/pkg/subject"
)

func TestToken(t *testing.T) {
	for name, want := range map[string]string{
		"acme": "acme", "": "_", "_": "%5F", "a_b": "a_b", "acme.eu": "acme%2Eeu", "*>": "%2A%3E",
		"Müller GmbH": "Müller%20GmbH", "100%": "100%25", "a\r\n\x7f": "a%0D%0A%7F", "/a+b": "/a+b",
	} {
		if got := subject.Token(name); got != want {
			t.Errorf("Token(%q) = %q, want %q", name, got, want)
		}
	}
	if got := subject.Usage("", "acme.eu"); got != "headroom.usage._.acme%2Eeu" {
		t.Errorf("Usage = %q", got)
	}
}

func TestNameRefusesABrokenEscape(t *testing.T) {
	if name, err := subject.Name("100%"); err == nil {
		t.Fatalf("got %q, want an error", name)
	}
}

func FuzzRoundTrip(f *testing.F) {
	for _, name := range []string{"", "_", "%5F", "a.b c+d", "\xff\x00"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		token := subject.Token(name)
		back, err := subject.Name(token)
		if err != nil || back != name || token == "" || strings.ContainsAny(token, ".*> \t\r\n") {
			t.Fatalf("%q became %q and then %q, %v", name, token, back, err)
		}
	})
}
