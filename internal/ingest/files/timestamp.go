package files

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

const maxTimeBytes = 100

var errNotATime = errors.New("is not a date and time such as 2026-03-02T09:00:00Z")

// stamp is a parsed time whose date order and zone may still be open.
type stamp struct {
	// dates holds the day that each order of its parts would give.
	dates   dateCandidates
	clockMs int64
	// offsetMs is east of UTC, and counts only if zoned.
	offsetMs int64
	zoned    bool
}

// readTime returns Unix milliseconds. Its error is worded to follow the field's name, as in "time is missing".
func (s *style) readTime(c cell) (int64, error) {
	if c.kind == brokenCell {
		return 0, fmt.Errorf("is %s", c.text)
	}
	written, err := s.stamps.parse(c)
	if err != nil {
		if c.isPlaceholder() {
			return 0, errMissing
		}
		return 0, fmt.Errorf("%.60q %w", c.text, err)
	}
	midnightMs, err := written.dates.in(s.order)
	if err != nil {
		return 0, fmt.Errorf("%.60q %w", c.text, err)
	}
	if written.zoned {
		return midnightMs + written.clockMs - written.offsetMs, nil
	}
	return s.clock.At(calendar.Local(midnightMs + written.clockMs)), nil
}

// cachedValues bounds a cache of parsed cells. A month has 744 hours.
const cachedValues = 4096

// stampCache keeps the times that are slow to parse, which a cloud's bill repeats on every row.
type stampCache map[string]stamp

func (cache *stampCache) parse(c cell) (stamp, error) {
	if written, ok := parseISO(c.text); ok {
		return written, nil
	}
	if c.kind > stringCell || isPlainDecimal(c.text) {
		return parseStamp(c)
	}
	if written, ok := (*cache)[c.text]; ok {
		return written, nil
	}
	written, err := parseStamp(c)
	if err == nil {
		if len(*cache) == 0 || len(*cache) == cachedValues {
			*cache = stampCache{}
		}
		(*cache)[strings.Clone(c.text)] = written
	}
	return written, err
}

func parseStamp(c cell) (stamp, error) {
	if written, ok := parseISO(c.text); ok {
		return written, nil
	}
	text := strings.TrimSpace(c.text)
	if text == "" || len(text) > maxTimeBytes {
		return stamp{}, errNotATime
	}
	if isPlainDecimal(text) {
		return parseDigits(text)
	}
	if exponential.MatchString(text) {
		return parseExponential(text, c.kind)
	}
	return parseSpelled(text)
}

// parseISO is the fast path for RFC 3339, which nearly all input uses.
func parseISO(text string) (stamp, bool) {
	if len(text) < 19 || text[4] != '-' || text[7] != '-' || text[10] != 'T' && text[10] != ' ' || text[13] != ':' ||
		text[16] != ':' {
		return stamp{}, false
	}
	hour := number(text[11:13])
	minute := number(text[14:16])
	second := number(text[17:19])
	written := stamp{dates: certainDate(number(text[:4]), number(text[5:7]), number(text[8:10]))}
	if written.dates.valid == 0 || hour|minute|second < 0 || hour > 23 || minute > 59 || second > 59 {
		return stamp{}, false
	}
	written.clockMs = int64(hour*3600+minute*60+second) * timeline.Second
	rest := text[19:]
	if strings.HasPrefix(rest, ".") {
		end := 1
		for end < len(rest) && isDigit(rest[end]) {
			end++
		}
		written.clockMs += fractionMs(rest[1:end])
		rest = rest[end:]
	}
	written.zoned = rest != ""
	if rest == "" || rest == "Z" {
		return written, true
	}
	var ok bool
	if len(rest) == 6 && rest[3] == ':' {
		written.offsetMs, ok = offset(rest[:1], rest[1:3], rest[4:])
	}
	return written, ok
}

// number reads a few digits. It returns -1 for anything else, and 0 for none.
func number(digits string) int {
	value := 0
	for i := range len(digits) {
		if !isDigit(digits[i]) || i > 8 {
			return -1
		}
		value = value*10 + int(digits[i]-'0')
	}
	return value
}

// fractionMs drops the digits that are finer than a millisecond.
func fractionMs(digits string) int64 {
	ms := number(digits[:min(len(digits), 3)])
	for range 3 - min(len(digits), 3) {
		ms *= 10
	}
	return int64(ms)
}

func offset(sign, hours, minutes string) (int64, bool) {
	h := number(hours)
	m := number(minutes)
	size := int64(h*60+m) * timeline.Minute
	if sign == "-" {
		size = -size
	}
	return size, (sign == "+" || sign == "-") && h|m >= 0 && h <= 23 && m <= 59
}

// parseDigits reads an epoch time, whose length gives its unit, or a date with no separators.
// The two can't be confused: read as epochs, the dates would fall before 1977 or after 2500.
func parseDigits(text string) (stamp, error) {
	whole, fraction, _ := strings.Cut(text, ".")
	if n := len(whole); (n == 8 || n == 12 || n == 14) && (whole[:2] == "19" || whole[:2] == "20") {
		if n == 8 && strings.Trim(fraction, "0") == "" {
			return parseSpelled(whole[:4] + "-" + whole[4:6] + "-" + whole[6:])
		}
		return parseSpelled(text[:8] + "T" + text[8:])
	}
	var ms string
	switch len(whole) {
	case 9, 10:
		ms = whole + (fraction + "000")[:3]
	case 12, 13:
		ms = whole
	case 16, 19:
		ms = whole[:13]
	case 5:
		return stamp{}, errors.New(
			"looks like a spreadsheet's day number; format the column as a date and save it again")
	}
	sinceEpoch, err := strconv.ParseUint(ms, 10, 63)
	if err != nil {
		return stamp{}, errors.New("is not a likely count of seconds or milliseconds since 1970")
	}
	return stamp{dates: certainDate(1970, 1, 1), clockMs: int64(sinceEpoch), zoned: true}, nil
}

var (
	exponential = regexp.MustCompile(`^\d[.,]\d+[eE]\+?\d\d?$`)
	compact     = regexp.MustCompile(`^(\d{4})-?(\d\d)-?(\d\d)t(\d\d)(\d\d)(\d\d)?((?:[.,]\d+)?(?:z|[+-][\d:]+)?)$`)
	clockPart   = regexp.MustCompile(`(?:^|\D)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([ap])\.?m\b\.?)?`)
	// An abbreviation or a zone's name may follow an offset, but not replace it.
	zonePart = regexp.MustCompile(`^ ?(?:(?:utc|gmt)? ?([+-])(\d\d?)(?::?(\d\d))?` +
		`(?: [a-z]{2,5}| [+-]\d{2,4}|\[.*\]| \(.*\))?|z|utc|gmt)( \d{4})?$`)
	spaces = strings.NewReplacer("\u00A0", " ", "\u202F", " ", "\t", " ", "−", "-")
)

// parseExponential refuses a spreadsheet's 1.77244E+09, which has lost its seconds.
func parseExponential(text string, kind cellKind) (stamp, error) {
	value, err := exact.ParseDecimal(strings.Replace(text, ",", ".", 1))
	if err != nil {
		return stamp{}, errNotATime
	}
	if kept := strings.IndexAny(text, "eE") - 1; kept < 10 && kind != numberCell && kind != floatCell {
		return stamp{}, errors.New("has lost digits to E notation; save the column with all of them")
	}
	return parseDigits(exact.Fixed(value, maxTimeBytes))
}

// parseSpelled finds the clock, and reads the date before it and the zone after it.
func parseSpelled(text string) (written stamp, err error) {
	text = strings.Join(strings.Fields(strings.ToLower(spaces.Replace(text))), " ")
	if p := compact.FindStringSubmatch(text); p != nil {
		text = fmt.Sprintf("%s-%s-%s %s:%s:%02d%s", p[1], p[2], p[3], p[4], p[5], number(p[6]), p[7])
	}
	date := text
	if at := clockPart.FindStringSubmatchIndex(text); at != nil {
		var year string
		written.clockMs, err = readClock(text, at)
		if err != nil {
			return stamp{}, err
		}
		year, err = written.readZone(text[at[1]:])
		if err != nil {
			return stamp{}, err
		}
		date = text[:at[2]]
		if n := len(date); n > 1 && date[n-1] == 't' && isDigit(date[n-2]) {
			date = date[:n-1]
		}
		date += year
	}
	written.dates, err = parseDate(date)
	return written, err
}

func readClock(text string, at []int) (int64, error) {
	part := func(i int) string { return text[max(at[2*i], 0):max(at[2*i+1], 0)] }
	hour := number(part(1))
	minute := number(part(2))
	second := number(part(3))
	ms := fractionMs(part(4))
	valid := minute < 60 && second <= 60 && (hour < 24 || hour == 24 && minute+second+int(ms) == 0)
	if half := part(5); half != "" {
		valid = valid && hour >= 1 && hour <= 12
		hour %= 12
		if half == "p" {
			hour += 12
		}
	}
	if second == 60 { // A leap second stays in its own minute.
		valid = valid && minute%15 == 14
		second = 59
		ms = 999
	}
	if !valid {
		return 0, errors.New("has a time of day that does not exist")
	}
	return (time.Duration(hour*3600+minute*60+second) * time.Second).Milliseconds() + ms, nil
}

// readZone reads what follows the clock, which in date(1)'s form ends with the year.
func (s *stamp) readZone(text string) (year string, err error) {
	if text == "" || len(text) == 5 && text[0] == ' ' && allDigits(text[1:]) {
		return text, nil
	}
	parts := zonePart.FindStringSubmatch(text)
	if parts == nil {
		return "", fmt.Errorf(
			"ends in %q, which is no offset such as +01:00; for a named zone, leave it out and use --zone",
			strings.ToUpper(strings.TrimSpace(text)))
	}
	s.zoned = true
	if parts[1] != "" {
		s.offsetMs, s.zoned = offset(parts[1], parts[2], parts[3])
		if !s.zoned {
			return "", errors.New("has an offset that does not exist")
		}
	}
	return parts[4], nil
}
