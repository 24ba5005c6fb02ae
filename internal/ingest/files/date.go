package files

import (
	"errors"
	"fmt"
	"math/bits"
	"regexp"
	"slices"
	"strings"
	"time"
)

// dateOrder is a set of the orders that a date's parts could be in. The empty set means that the order is unknown.
type dateOrder uint8

const (
	orderDMY dateOrder = 1 << iota
	orderMDY
	orderYMD
	anyOrder = orderDMY | orderMDY | orderYMD
)

var orderNames = [...]string{"dmy", "mdy", "ymd"}

func parseDateOrder(text string) (dateOrder, error) {
	if i := slices.Index(orderNames[:], strings.ToLower(text)); i >= 0 {
		return 1 << i, nil
	}
	if text != "" {
		return 0, fmt.Errorf("--date-order %q: write dmy, mdy or ymd", text)
	}
	return 0, nil
}

func (o dateOrder) String() string {
	var names []string
	for i, name := range orderNames {
		if o&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, " or ")
}

// dateCandidates holds the day that a written date means under each order in which it is valid.
type dateCandidates struct {
	valid      dateOrder
	midnightMs [len(orderNames)]int64
}

func (r *dateCandidates) add(order dateOrder, year, month, day int) {
	date := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	if year < 1 || month < 1 || month > 12 || day < 1 || day > 28 && date.Day() != day {
		return
	}
	r.valid |= order
	for i := range r.midnightMs {
		if order&(1<<i) != 0 {
			r.midnightMs[i] = date.UnixMilli()
		}
	}
}

// certainDate returns the candidates of a date that is unambiguous.
func certainDate(year, month, day int) (r dateCandidates) {
	r.add(anyOrder, year, month, day)
	return r
}

// in returns the date's midnight, provided that every one of orders in which it is valid gives the same day.
func (r *dateCandidates) in(orders dateOrder) (int64, error) {
	if orders == 0 {
		// With no known order, refuse 13/04 as well as 12/04. Otherwise a sender's dates would
		// work on some days of the month and fail on others.
		orders = anyOrder
		if r.valid != anyOrder {
			return 0, errors.New("depends on the order of day and month; write it as YYYY-MM-DD")
		}
	}
	possible := r.valid & orders
	if possible == 0 {
		return 0, fmt.Errorf("is no date in the order %s", orders)
	}
	first := r.midnightMs[bits.TrailingZeros8(uint8(possible))]
	for i, other := range r.midnightMs {
		if possible&(1<<i) != 0 && other != first {
			return 0, fmt.Errorf("could be %s or %s", dayName(first), dayName(other))
		}
	}
	return first, nil
}

func dayName(midnightMs int64) string {
	return time.UnixMilli(midnightMs).UTC().Format("2 January 2006")
}

var dateWord = regexp.MustCompile(`\d+(?:st|nd|rd|th)?|[^\d ,./:-]+`)

// parseDate reads a lower-case date that has no clock.
func parseDate(text string) (dateCandidates, error) {
	var numbers []string
	month := 0
	for _, word := range dateWord.FindAllString(text, -1) {
		switch {
		case isDigit(word[0]):
			numbers = append(numbers, strings.TrimRight(word, "stndrh"))
		case month == 0 && monthNamed(word) > 0:
			month = monthNamed(word)
		case !isFiller(word):
			return dateCandidates{}, errNotATime
		}
	}
	var dates dateCandidates
	switch {
	case month > 0 && len(numbers) == 2 && len(numbers[0]) == 4:
		dates = certainDate(number(numbers[0]), month, number(numbers[1]))
	case month > 0 && len(numbers) == 2:
		dates = certainDate(fullYear(numbers[1]), month, number(numbers[0]))
	case month > 0 || len(numbers) != 3:
		return dates, errNotATime
	case len(numbers[0]) == 4:
		dates = certainDate(number(numbers[0]), number(numbers[1]), number(numbers[2]))
	default:
		first := number(numbers[0])
		second := number(numbers[1])
		year := fullYear(numbers[2])
		dates.add(orderDMY, year, second, first)
		dates.add(orderMDY, year, first, second)
		// Formats that start with a two-digit year pad every part with zeros, and do not use dots.
		if len(numbers[0]) == 2 && len(numbers[1]) == 2 && len(numbers[2]) == 2 && !strings.Contains(text, ".") {
			dates.add(orderYMD, fullYear(numbers[0]), second, number(numbers[2]))
		}
	}
	if dates.valid == 0 {
		return dates, errors.New("has a date that does not exist")
	}
	return dates, nil
}

// fullYear expands a two-digit year as POSIX does. It returns -1 unless digits has two or four characters.
func fullYear(digits string) int {
	switch year := number(digits); {
	case len(digits) == 4:
		return year
	case len(digits) != 2:
		return -1
	case year < 69:
		return 2000 + year
	default:
		return 1900 + year
	}
}

func abbreviates(word, name string) bool {
	return len(word) >= 3 && len(word) <= len(name) && strings.EqualFold(word, name[:len(word)])
}

func monthNamed(word string) int {
	for month := time.January; month <= time.December; month++ {
		if abbreviates(word, month.String()) {
			return int(month)
		}
	}
	return 0
}

func isFiller(word string) bool {
	for day := time.Sunday; day <= time.Saturday; day++ {
		if abbreviates(word, day.String()) {
			return true
		}
	}
	return word == "at" || word == "of" || word == "年" || word == "月" || word == "日"
}
