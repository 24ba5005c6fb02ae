package usage

import (
	"strconv"
	"strings"
)

// StreamPrefix starts the source of a record that describes its Stream.
const StreamPrefix = "headroom.metric/"

// StreamPattern matches such a source. Its groups are the start, the flag FromZero and the replica.
const StreamPattern = `(?s)^headroom\.metric/([1-9][0-9]{0,18})?/([01])/(.*)$`

// Stream says which of a series' streams a sample of a metric belongs to. A series has several if its counter
// started more than once, or if replicas report it. The zero value is an ordinary record's.
//
// It travels in the record's source, which such a sample has no other use for. An attribute would make every scan
// read all the attributes, and the instance must stay what users group by.
type Stream struct {
	// StartNs is when the counter started, or 0 if the sender doesn't say.
	StartNs uint64
	// FromZero is set if the reading counts in full should it be the stream's first.
	FromZero bool
	// Replica is the instance that the sample would have if no label were left out, or empty if none was.
	// Records from before a label was left out have it as their instance, and the stream continues them.
	Replica string
}

// Source returns the source of the stream's records.
func (s Stream) Source() string {
	if s == (Stream{}) {
		return ""
	}
	start := ""
	if s.StartNs != 0 {
		start = strconv.FormatUint(s.StartNs, 10)
	}
	flag := "/0/"
	if s.FromZero {
		flag = "/1/"
	}
	return StreamPrefix + start + flag + s.Replica
}

// StreamOf returns the stream that a record's source describes. It accepts what StreamPattern does.
func StreamOf(source string) Stream {
	rest, found := strings.CutPrefix(source, StreamPrefix)
	if !found {
		return Stream{}
	}
	start, rest, _ := strings.Cut(rest, "/")
	flag, replica, found := strings.Cut(rest, "/")
	if !found || flag != "0" && flag != "1" {
		return Stream{}
	}
	stream := Stream{FromZero: flag == "1", Replica: replica}
	if start == "" {
		return stream
	}
	const maxDigits = 19
	startNs, err := strconv.ParseUint(start, 10, 64)
	if err != nil || start[0] == '0' || len(start) > maxDigits {
		return Stream{}
	}
	stream.StartNs = startNs
	return stream
}
