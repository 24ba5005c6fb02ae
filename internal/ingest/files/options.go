package files

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding"

	"github.com/headroom-metering/headroom/internal/core/calendar"
)

// Options holds the input flags as they were typed. The zero value reads a
// file whose columns have the fields' own names.
type Options struct {
	// Columns are FIELD=HEADER, Sets are FIELD=VALUE and Measures are
	// RESOURCE=HEADER. A FIELD that a record does not have is an attribute.
	Columns, Sets, Measures []string
	// Zone is the IANA zone of times with no offset. Default: UTC.
	Zone string
	// DateOrder, Decimal, Encoding, Delimiter and Sheet are by default taken from the file.
	DateOrder, Decimal, Encoding, Delimiter, Sheet string

	// Cost is which cost of a cloud's bill is read: billed, the default, or amortised.
	Cost string
	// FallbackAccount is the account of the rows that have none. Default: a cloud's bill falls back on its
	// own account, and in any other file such a row is refused.
	FallbackAccount string

	// Progress is called as ReadFile advances. It covers all three passes, scaled to the
	// file's size in bytes. It is not called while a pipe is being saved.
	Progress func(doneBytes, totalBytes int64)
	// Notice is called when ReadFile makes an assumption that the user may want to override.
	Notice func(message string)
}

// AddFlags declares the input flags.
func (o *Options) AddFlags(flags *pflag.FlagSet) {
	flags.StringArrayVar(&o.Columns, "column", nil, "take a field from another column, as `FIELD=HEADER` (repeatable)")
	flags.StringArrayVar(&o.Sets, "set", nil,
		"fix a field, as `FIELD=VALUE`; {file} is the file's name without extensions (repeatable)")
	flags.StringArrayVar(&o.Measures, "measure", nil,
		"make a record from a column of each row, as `RESOURCE=HEADER` (repeatable)")
	flags.StringVar(&o.Zone, "zone", "", "time `ZONE` of times with no offset, such as Europe/Berlin (default UTC)")
	flags.StringVar(&o.DateOrder, "date-order", "",
		"`ORDER` of a date such as 03/04/2026: dmy, mdy or ymd (default from the file)")
	flags.StringVar(&o.Decimal, "decimal", "",
		"decimal `MARK` of a number such as 1,234: point or comma (default from the file)")
	flags.StringVar(&o.Encoding, "encoding", "",
		"text `ENCODING`, such as windows-1250 or shift_jis (default from the file)")
	flags.StringVar(&o.Delimiter, "delimiter", "", "`CHARACTER` between columns, or tab (default from the file)")
	flags.StringVar(&o.Sheet, "sheet", "", "`NAME` of the workbook's sheet (default the one that holds usage)")
	flags.StringVar(&o.Cost, "cost", "",
		"`KIND` of cost to take from a cloud's bill: billed or amortised (default billed)")
	flags.StringVar(&o.FallbackAccount, "fallback-account", "",
		"`ACCOUNT` of the rows that have none, such as those without the tag that --column names")
}

// Validate reports every flag that is wrong whatever the file. ReadFile does so too.
func (o Options) Validate() error {
	_, err := o.settings("")
	return err
}

// settings is Options, parsed for one file.
type settings struct {
	mapping   mapping
	style     style
	encoding  encoding.Encoding
	delimiter byte
	sheet     string
}

func (o Options) settings(path string) (*settings, error) {
	s := &settings{sheet: o.Sheet}
	s.mapping.fallbackAccount = o.FallbackAccount
	s.mapping.flattens = true
	var errs [9]error
	s.mapping.columns, errs[0] = parsePairs("--column", "FIELD=HEADER", o.Columns)
	s.mapping.sets, errs[1] = parsePairs("--set", "FIELD=VALUE", o.Sets)
	s.mapping.measures, errs[2] = parsePairs("--measure", "RESOURCE=HEADER", o.Measures)
	for i := range s.mapping.sets {
		s.mapping.sets[i].value = strings.ReplaceAll(s.mapping.sets[i].value, "{file}", bareName(path))
	}
	if o.Zone != "" {
		s.style.clock, errs[3] = calendar.LoadClock(o.Zone)
		if errs[3] != nil {
			errs[3] = fmt.Errorf("--zone: %w", errs[3])
		}
	}
	s.style.order, errs[4] = parseDateOrder(o.DateOrder)
	s.style.mark, errs[5] = parseDecimalMark(o.Decimal)
	s.encoding, errs[6] = namedEncoding(o.Encoding)
	s.delimiter, errs[7] = parseDelimiter(o.Delimiter)
	s.mapping.basis, errs[8] = parseCostBasis(o.Cost)
	return s, errors.Join(append(errs[:], s.mapping.conflicts())...)
}

// pair is one NAME=VALUE flag.
type pair struct{ name, value string }

func parsePairs(flag, form string, texts []string) ([]pair, error) {
	var pairs []pair
	var errs []error
	for _, text := range texts {
		name, value, ok := strings.Cut(text, "=")
		name = strings.TrimSpace(name)
		if !ok || name == "" || value == "" && flag != "--set" || !utf8.ValidString(text) {
			errs = append(errs, fmt.Errorf("%s %q: write it as %s", flag, text, form))
			continue
		}
		pairs = append(pairs, pair{name, value})
	}
	return pairs, errors.Join(errs...)
}

func parseDelimiter(text string) (byte, error) {
	names := map[string]byte{"comma": ',', "semicolon": ';', "tab": '\t', `\t`: '\t', "pipe": '|', "space": ' '}
	if delimiter, ok := names[strings.ToLower(text)]; ok {
		return delimiter, nil
	}
	if text == "" {
		return 0, nil
	}
	if len(text) > 1 || text[0] >= utf8.RuneSelf || strings.ContainsAny(text, "\"\r\n") {
		return 0, fmt.Errorf("--delimiter %q: give one ASCII character, or tab", text)
	}
	return text[0], nil
}

// bareName drops a file's extensions, but not a dotted version or address:
// aws.csv.gz gives aws, and 10.0.0.7.csv gives 10.0.0.7.
func bareName(path string) string {
	if path == "-" {
		return "stdin"
	}
	name := filepath.Base(path)
	for {
		extension := filepath.Ext(name)
		if len(extension) < 2 || extension == name || isDigit(extension[1]) {
			return name
		}
		name = strings.TrimSuffix(name, extension)
	}
}
