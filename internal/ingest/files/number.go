package files

import (
	"fmt"
	"strings"
)

// decimalMark is what an input writes before a number's fraction.
type decimalMark uint8

const (
	// markUnknown reads a number with a point, as the formats' own standards do,
	// and refuses any that has a comma.
	markUnknown decimalMark = iota
	markPoint
	markComma
	// markDisputed is for a file that mixes marks. Only numbers that mean the same under both are read.
	markDisputed
)

const maxNumberBytes = 400

func parseDecimalMark(text string) (decimalMark, error) {
	switch strings.ToLower(text) {
	case "":
		return markUnknown, nil
	case "point", "dot", "period", ".":
		return markPoint, nil
	case "comma", ",":
		return markComma, nil
	}
	return 0, fmt.Errorf("--decimal %q: write point or comma", text)
}

// read returns a cell as a plain decimal. Its error is worded to follow the field's name, as in "quantity is missing".
func (mark decimalMark) read(c cell) (string, error) {
	switch {
	case c.kind == numberCell || c.kind == floatCell:
		return c.text, nil
	case c.kind == brokenCell:
		return "", fmt.Errorf("is %s", c.text)
	case mark <= markPoint && isPlainDecimal(c.text):
		return c.text, nil
	case c.isPlaceholder():
		return "", errMissing
	}
	byPoint, byComma := readings(c.text)
	switch {
	case byPoint == "" && byComma == "":
		return "", fmt.Errorf("%.40q is not a decimal number", c.text)
	case byPoint == byComma,
		byPoint != "" && (mark == markPoint || mark == markUnknown && !strings.Contains(c.text, ",")):
		return byPoint, nil
	case byComma != "" && mark == markComma:
		return byComma, nil
	case mark == markPoint:
		return "", fmt.Errorf("%.40q has a decimal comma, where a decimal point is in use", c.text)
	case mark == markComma:
		return "", fmt.Errorf("%.40q has a decimal point, where a decimal comma is in use", c.text)
	}
	return "", fmt.Errorf("%.40q is ambiguous; write it as 1234.5, with no separator of thousands", c.text)
}

func isDigit(c byte) bool { return c-'0' <= 9 }

func allDigits(text string) bool {
	for i := range len(text) {
		if !isDigit(text[i]) {
			return false
		}
	}
	return true
}

// isPlainDecimal matches the likes of 12 and -12.5, which nearly all numbers are.
func isPlainDecimal(text string) bool {
	whole, fraction, _ := strings.Cut(strings.TrimPrefix(text, "-"), ".")
	return whole != "" && allDigits(whole) && allDigits(fraction)
}

// spacing replaces the digit separators that can't be a decimal mark with a space, and the minus sign with a hyphen.
var spacing = strings.NewReplacer("\u00A0", " ", "\u202F", " ", "\u2009", " ", "'", " ", "’", " ", "−", "-")

// readings parses text under each decimal mark. It returns plain decimals, or "" where the text is not a valid number.
func readings(text string) (byPoint, byComma string) {
	if len(text) > maxNumberBytes {
		return "", ""
	}
	sign, digits := cutSign(strings.TrimSpace(spacing.Replace(text)))
	exponent := ""
	if at := strings.IndexAny(digits, "eE"); at >= 0 {
		digits, exponent = digits[:at], digits[at:]
		power := exponent[1:]
		if power != "" && (power[0] == '+' || power[0] == '-') {
			power = power[1:]
		}
		if power == "" || !allDigits(power) {
			return "", ""
		}
	}
	reading := func(mark, grouping string) string {
		whole, fraction, marked := strings.Cut(digits, mark)
		if !allDigits(whole) {
			whole = ungroup(whole, grouping)
			if whole == "" || exponent != "" {
				return ""
			}
		}
		if whole == "" && fraction == "" || !allDigits(fraction) {
			return ""
		}
		if marked {
			whole += "." + fraction
		}
		return sign + whole + exponent
	}
	return reading(".", ","), reading(",", ".")
}

// cutSign splits off a number's sign. It also accepts the accounting forms (5) and 5-.
func cutSign(text string) (sign, digits string) {
	switch last := len(text) - 1; {
	case last < 1:
		return "", text
	case text[0] == '+':
		return "", text[1:]
	case text[0] == '-':
		return "-", text[1:]
	case text[last] == '-':
		return "-", text[:last]
	case text[0] == '(' && text[last] == ')':
		return "-", text[1:last]
	}
	return "", text
}

// ungroup joins digits grouped in threes, or as in India's 12,34,567. It
// returns "" for any other grouping.
func ungroup(whole, separator string) string {
	if strings.Contains(whole, " ") {
		separator = " "
	}
	groups := strings.Split(whole, separator)
	last := len(groups) - 1
	size := 3
	if last > 1 && separator == "," && len(groups[1]) == 2 {
		size = 2
	}
	if last == 0 || groups[0] == "" || len(groups[0]) > size || groups[0][0] == '0' || len(groups[last]) != 3 {
		return ""
	}
	for _, group := range groups[1:last] {
		if len(group) != size {
			return ""
		}
	}
	if joined := strings.Join(groups, ""); allDigits(joined) {
		return joined
	}
	return ""
}
