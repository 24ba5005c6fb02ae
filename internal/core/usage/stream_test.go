package usage

import (
	"regexp"
	"testing"
)

// ClickHouse reads a source by the pattern, and the meter by StreamOf.
func FuzzStream(f *testing.F) {
	for _, source := range []string{
		"", "app", StreamPrefix, StreamPrefix + "/0/h#1/x\n", StreamPrefix + "1772442000000000000/1/",
		StreamPrefix + "01/1/", StreamPrefix + "1/2/", StreamPrefix + "10000000000000000000/1/",
	} {
		f.Add(source)
	}
	pattern := regexp.MustCompile(StreamPattern)
	f.Fuzz(func(t *testing.T, source string) {
		want := ""
		if pattern.MatchString(source) && source != StreamPrefix+"/0/" {
			want = source
		}
		if got := StreamOf(source).Source(); got != want {
			t.Errorf("%q was read as %q", source, got)
		}
	})
}
