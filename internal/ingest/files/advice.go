package files

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

const (
	shownHeaders    = 40
	shownCandidates = 5
	// sampledRows is how many rows a suggestion rests on.
	sampledRows = 50
)

// lookalikes lists, for each required field, words that other tools use in its header.
var lookalikes = [...][]string{
	fieldTime: {"time", "date", "start", "created", "when", "ts", "day", "epoch"},
	fieldAccount: {
		"account", "customer", "tenant", "org", "client", "subject", "project", "subscription", "namespace",
	},
	fieldResource: {"resource", "metric", "meter", "product", "sku", "type"},
	fieldQuantity: {"quantity", "value", "amount", "qty", "usage", "count", "total", "cost"},
}

// samples holds the first values of each column, and of each nested value and tag.
type samples struct {
	headers []string
	values  map[string][]cell
	rows    int
}

func (s *samples) add(l *layout, cells []cell) {
	if s.rows == sampledRows {
		return
	}
	s.rows++
	for i, header := range l.headers[:min(len(l.headers), len(cells))] {
		flatten(trimHeader(header), cells[i], s.note)
	}
	if l.export != nil {
		_ = l.export.eachTag(cells, func(_ int, key, value string) error {
			s.note(tagPrefix+key, cell{value, stringCell})
			return nil
		})
	}
}

func (s *samples) note(header string, value cell) {
	if s.values == nil {
		s.values = map[string][]cell{}
	}
	kept, known := s.values[header]
	if !known && len(s.headers) == MaxColumns {
		return
	} else if !known {
		s.headers = append(s.headers, header)
	}
	if knownTime(value).text != "" {
		kept = append(kept, value)
	}
	s.values[header] = kept
}

// mismatchError explains which columns are missing, and which flag would supply each.
func (l *layout) mismatchError(s *samples) error {
	if len(l.headers) == 1 && strings.HasPrefix(l.normalized[0], "jobid ") {
		return errors.New("this is sacct's output for reading; run it with --parsable2")
	}
	for _, header := range l.headers {
		s.note(trimHeader(header), cell{})
	}
	var faults []string
	for _, header := range l.absent {
		faults = append(faults, s.absence(header))
	}
	for _, f := range l.missing {
		advice := l.advise(f, s)
		switch f {
		case fieldAccount, fieldResource:
			advice += " or --set " + f.String() + "=NAME"
		case fieldQuantity:
			advice += " or --measure RESOURCE=HEADER"
		}
		faults = append(faults, fmt.Sprintf("there is no %s column (%s)", f, advice))
	}
	var found []string
	for _, header := range l.headers[:min(len(l.headers), shownHeaders)] {
		found = append(found, fmt.Sprintf("%.60q", header))
	}
	if len(l.headers) > shownHeaders {
		found = append(found, "…")
	}
	return errors.New(strings.Join(faults, "; ") + "; the headers found are " + strings.Join(found, ", "))
}

// absence says that a flag's column is not there, and which it may be a typo of.
func (s *samples) absence(header string) string {
	var near []string
	for _, other := range s.headers {
		if isTypo(other, header) && len(near) < shownCandidates {
			near = append(near, fmt.Sprintf("%q", other))
		}
	}
	if len(near) == 0 {
		return fmt.Sprintf("there is no column %q", header)
	}
	return fmt.Sprintf("there is no column %q (did you mean %s?)", header, strings.Join(near, " or "))
}

func isTypo(header, name string) bool {
	header = normalize(header)
	name = normalize(name)
	_, taken := fieldNamed(header)
	return !taken && len(header) <= len(name)+2 && levenshtein.ComputeDistance(header, name) <= min(2, len(name)/3)
}

// advise names the flag for a field. It picks a column only if no other would do as well.
func (l *layout) advise(f field, s *samples) string {
	candidates := l.candidates(f, s)
	switch len(candidates) {
	case 0:
		return "use --column " + f.String() + "=HEADER"
	case 1:
		return "use --column " + ShellWord(f.String()+"="+candidates[0])
	}
	var shown []string
	for _, header := range candidates[:min(len(candidates), shownCandidates)] {
		shown = append(shown, fmt.Sprintf("%.60q holds %.30q", header, s.values[header][0].text))
	}
	if more := len(candidates) - len(shown); more > 0 {
		shown = append(shown, fmt.Sprintf("and %d more could be it", more))
	}
	return fmt.Sprintf("%s; choose with --column %s=HEADER", strings.Join(shown, ", "), f)
}

// candidates lists the columns whose values could be a field's, those with a likely name first.
func (l *layout) candidates(f field, s *samples) []string {
	var named, others []string
	for _, header := range s.headers {
		column := slices.Index(l.normalized, normalize(header))
		_, taken := fieldNamed(normalize(header))
		if header == "" || taken || column >= 0 && l.used[column] {
			continue
		}
		likely := isTypo(header, f.String()) || hasWord(header, lookalikes[f])
		switch {
		case !supports(f, header, s.values[header]):
		case likely:
			named = append(named, header)
		case f == fieldTime || f == fieldQuantity:
			others = append(others, header) // Any text could be a name, but not any is a time or a number.
		}
	}
	return append(named, others...)
}

func hasWord(header string, words []string) bool {
	header = normalize(header)
	return slices.ContainsFunc(words, func(word string) bool {
		return header == word || len(word) > 2 && strings.Contains(header, word)
	})
}

// namesAnID matches the likes of id, user_id and JobID, but not paid.
func namesAnID(header string) bool {
	rest, ok := strings.CutSuffix(strings.ToLower(header), "id")
	return ok && (rest == "" || !isLetter(rest[len(rest)-1]) || header[len(header)-2] == 'I') ||
		hasWord(header, lookalikes[fieldAccount])
}

func isLetter(c byte) bool { return (c|0x20)-'a' < 26 }

// supports reports whether nine in ten of a column's values are of a field's kind.
func supports(f field, header string, values []cell) bool {
	suitable := 0
	for _, value := range values {
		byPoint, byComma := readings(value.text)
		isNumber := byPoint != "" || byComma != ""
		_, err := parseStamp(value)
		// Many a count or an id would pass for seconds since 1970, so a number needs the name too.
		isTime := err == nil && (!isNumber || hasWord(header, lookalikes[fieldTime]) ||
			strings.HasSuffix(header, "_at") || hasWord(header, []string{"end"}) && !hasWord(header, []string{"spend"}))
		isName := !isTime && !value.isCollection() && value.kind != brokenCell
		switch {
		case f == fieldTime && isTime,
			f == fieldQuantity && isNumber && !isTime && !namesAnID(header),
			f == fieldAccount && isName && (!isNumber || allDigits(value.text)),
			f == fieldResource && isName && !isNumber:
			suitable++
		}
	}
	return suitable > 0 && suitable*10 >= len(values)*9
}

func (l *layout) repeatedError() error {
	return fmt.Errorf("%q stands twice, and there is no telling which is meant", l.repeated)
}

// ShellWord quotes text, if it needs that to be one word of a command.
func ShellWord(text string) string {
	isPlain := func(c byte) bool { return isLetter(c) || isDigit(c) || strings.IndexByte("=/._-:,+@", c) >= 0 }
	if text != "" && !slices.ContainsFunc([]byte(text), func(c byte) bool { return !isPlain(c) }) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
