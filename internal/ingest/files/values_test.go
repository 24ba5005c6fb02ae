package files_test

import (
	"strings"
	"testing"
)

func TestTimeSpellings(t *testing.T) {
	const nineThirty = "2026-03-02T09:30:00Z"
	for text, want := range map[string]string{
		"2026-03-02 09:30:00":                 nineThirty,
		"2026-03-02t09:30z":                   nineThirty,
		"2026-03-02T04:00:00-05:30":           nineThirty,
		"2026-03-02 10:30:00+01":              nineThirty,
		"2026-03-02 10:30:00 +0100 CET":       nineThirty,
		"2026-03-02T10:30+01:00[Europe/Rome]": nineThirty,
		"2026/3/2 9:30 UTC":                   nineThirty,
		"2026年3月2日 9:30":                      nineThirty,
		"20260302T093000Z":                    nineThirty,
		"20260302093000":                      nineThirty,
		"202603020930":                        nineThirty,
		"Mon, 02 Mar 2026 09:30:00 GMT":       nineThirty,
		"Mon Mar  2 09:30:00 UTC 2026":        nineThirty,
		"March 2nd, 2026 at 9:30\u202fAM":     nineThirty,
		"02-Mar-26 09:30":                     nineThirty,
		"02/Mar/2026:09:30:00 +0000":          nineThirty,
		"1772443800":                          nineThirty,
		"1772443800000":                       nineThirty,
		"1772443800000999":                    nineThirty,
		"1.772443800E+09":                     nineThirty,
		"1772443800.9999":                     "2026-03-02T09:30:00.999Z",
		"2026-03-02T09:30:00.9999999Z":        "2026-03-02T09:30:00.999Z",
		"2026-03-02 09:30:00,5":               "2026-03-02T09:30:00.5Z",
		"20260302":                            "2026-03-02T00:00:00Z",
		"2 March 2026 12:05 am":               "2026-03-02T00:05:00Z",
		"2 March 2026 12:05 p.m.":             "2026-03-02T12:05:00Z",
		"2026-03-02 24:00":                    "2026-03-03T00:00:00Z",
		"2016-12-31T23:59:60Z":                "2016-12-31T23:59:59.999Z",
		"03/03/2026":                          "2026-03-03T00:00:00Z",

		"2026-02-29T00:00:00Z":    "has a date that does not exist",
		"2026-03-02T25:00:00Z":    "has a time of day that does not exist",
		"2026-03-02 13:00 PM":     "has a time of day that does not exist",
		"2026-03-02T09:30+25:00":  "has an offset that does not exist",
		"2026-03-02 09:30 CST":    "use --zone",
		"2026-03-02 109:30":       "is not a date and time",
		"2026-03":                 "is not a date and time",
		"09:30":                   "is not a date and time",
		"46083.375":               "spreadsheet's day number",
		"1.77244E+09":             "has lost digits",
		"42":                      "is not a likely count",
		"-1772443800":             "is not a likely count",
		"NULL":                    "time is missing",
		"2026-03-02T09:30:00Zulu": "is no offset",
	} {
		rows, err := readRows(t, "u.csv", header+`"`+text+`",a,r,1`, "")
		if got := describe(t, rows); err != nil || !strings.Contains(got, want) {
			t.Errorf("%q gave %s, %v; want %s", text, got, err, want)
		}
	}
}

func TestLocalTimes(t *testing.T) {
	check(t, []example{
		{
			name: "skipped, repeated and fixed",
			content: header + "2026-03-29 02:30,a,r,1\n2026-10-25 02:30:00,a,r,1\n2026-07-01,a,r,1\n" +
				"2026-07-01T00:00:00Z,a,r,1\n1772443800,a,r,1",
			flags: "--zone Europe/Berlin",
			rows: "2026-03-29T01:30:00Z a r 1\n2026-10-25T00:30:00Z a r 1\n2026-06-30T22:00:00Z a r 1\n" +
				"2026-07-01T00:00:00Z a r 1\n2026-03-02T09:30:00Z a r 1",
		},
	})
}

func TestDateOrderIsDetectedOrRefused(t *testing.T) {
	dates := func(dates ...string) string { return header + strings.Join(dates, ",a,r,1\n") + ",a,r,1\n" }
	check(t, []example{
		{
			name:    "unsettled",
			content: dates("03/03/2026", "03/04/2026"),
			refused: `:3: the date "03/04/2026" could be 3 April 2026 or 4 March 2026`,
		},
		{name: "by a flag", content: dates("03/02/2026"), flags: "--date-order mdy", rows: oneRow},
		{
			name:    "by a later row",
			content: dates("02/03/2026", "13/03/2026"),
			rows:    oneRow + "\n2026-03-13T00:00:00Z a r 1",
		},
		{
			name:    "by the end",
			content: "end," + header + "3/13/2026,3/2/2026,a,r,1",
			rows:    oneRow + " end=2026-03-13T00:00:00Z",
		},
		{
			name:    "both",
			content: dates("13/03/2026", "03/13/2026"),
			refused: `"03/13/2026" is mdy, but "13/03/2026" on line 2 is dmy`,
		},
		{
			name:    "against the flag",
			content: dates("13/03/2026"),
			flags:   "--date-order mdy",
			rows:    `2: time "13/03/2026" is no date in the order mdy`,
		},
		{name: "short year at either end", content: dates("26/03/02"), refused: "use --date-order dmy or ymd"},
		{name: "short year first", content: dates("26/03/02"), flags: "--date-order ymd", rows: oneRow},
	})
}

func TestDecimalMarkIsDetectedOrRefused(t *testing.T) {
	for _, c := range []struct{ delimiter, cells, flags, want string }{
		{",", "1.234", "", "1.234"},
		{"\t", "1.234", "", "1.234"},
		{";", "1.234", "", `the number "1.234" is 1.234 with --decimal point and 1234 with --decimal comma`},
		{";", "1,234", "", "does not show which"},
		{",", "1,234", "", "does not show which"},
		{",", "1,234|1.234", "", "does not show which"},
		{",", "1.234|1,5", "", "does not show which"},
		{";", "1.234|1,5|2.5", "", "does not show which"},
		{",", "1,234", "--decimal point", "1234"},
		{",", "1,234", "--decimal comma", "1.234"},
		{",", "1,234|0.5", "", "1234|0.5"},
		{";", "1.234|0.125", "", "1.234|0.125"},
		{";", "1.234|1,234|0,5", "", "1234|1.234|0.5"},
		{",", "1.234|1.234,5", "", "1234|1234.5"},
		{",", "1.234|2.5|3.5|1,5", "", `1.234|2.5|3.5|5: quantity "1,5" has a decimal comma`},
		{";", "1 234,5|1\u202f234|1,5E+3|−2|(3)|4-|+5", "", "1234.5|1234|1500|-2|-3|-4|5"},
		{",", "1'234.5|12,34,567|1,234,567.25", "", "1234.5|1234567|1234567.25"},
		{",", "1,23,4", "", "not a decimal"},
		{",", "12 34", "", "not a decimal"},
		{",", "1.2.3", "", "not a decimal"},
		{",", "--1", "", "not a decimal"},
		{",", "0x10", "", "not a decimal"},
		{",", "1e", "", "not a decimal"},
		{",", "50%", "", "not a decimal"},
		{",", "$5", "", "not a decimal"},
		{",", "inf", "", "not a decimal"},
	} {
		content := strings.ReplaceAll(header, ",", c.delimiter)
		for cell := range strings.SplitSeq(c.cells, "|") {
			content += strings.Join([]string{"2026-03-02", "a", "r", `"` + cell + "\"\n"}, c.delimiter)
		}
		rows, err := readRows(t, "u.csv", content, c.flags)
		got := strings.NewReplacer("2026-03-02T00:00:00Z a r ", "", "\n", "|").Replace(describe(t, rows))
		if err != nil {
			got = err.Error()
		}
		if isMessage := strings.Contains(c.want, " "); got != c.want && (!isMessage || !strings.Contains(got, c.want)) {
			t.Errorf("%q with %q %s gave %s, want %s", c.cells, c.delimiter, c.flags, got, c.want)
		}
	}
}
