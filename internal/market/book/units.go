// Package book holds the market's rules: it estimates spare capacity,
// bundles and prices it, keeps the book of offers and leases, and settles them.
// It does no I/O, and takes the time as an argument.
package book

import (
	"fmt"
	"math/big"
	"time"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Quantity is a level in millionths of its unit, and a decimal string in JSON.
// Limits are rounded down to it and usage up, so rounding never finds spare capacity.
type Quantity int64

const (
	// One is one unit.
	One Quantity = 1e6
	// MaxQuantity is the most that is traded. Sums stop there, and so never overflow.
	MaxQuantity = 1e12 * One

	quantityPlaces = 6
	// exactPerMillionth converts to the counts of 10^-12 that usage and limits are kept in.
	exactPerMillionth = 1e6
)

// ParseQuantity reads a decimal.
func ParseQuantity(text string) (Quantity, error) {
	value, err := exact.ParseDecimal(text)
	if err != nil {
		return 0, err
	}
	value.Mul(value, big.NewRat(int64(One), 1))
	if !value.IsInt() || value.Sign() < 0 || value.Num().Cmp(big.NewInt(int64(MaxQuantity))) > 0 {
		return 0, fmt.Errorf("the quantity %s is not from 0 to 1e12 with at most %d decimal places",
			text, quantityPlaces)
	}
	return Quantity(value.Num().Int64()), nil
}

func (q Quantity) String() string { return exact.NewInt(int64(q)).Decimal(quantityPlaces) }

// MarshalText writes a decimal.
func (q Quantity) MarshalText() ([]byte, error) { return []byte(q.String()), nil }

// UnmarshalText is ParseQuantity.
func (q *Quantity) UnmarshalText(text []byte) (err error) {
	*q, err = ParseQuantity(string(text))
	return err
}

// Exact converts q, which may be negative, to the type that limits use.
func (q Quantity) Exact() exact.Quantity {
	count := exact.NewInt(int64(q)).Mul(exactPerMillionth)
	return exact.Quantity{Low: count[0], High: count[1]}
}

// quantityBelow converts count/divisor from 10^-12 units to a Quantity, rounding down.
func quantityBelow(count exact.Int, divisor int64) Quantity {
	divisor *= exactPerMillionth
	rounded := count.DivRound(divisor)
	if rounded.Mul(divisor).Cmp(count) > 0 {
		rounded = rounded.Sub(exact.NewInt(1))
	}
	switch {
	case rounded.Sign() < 0:
		return 0
	case rounded.Cmp(exact.NewInt(int64(MaxQuantity))) > 0:
		return MaxQuantity
	}
	return Quantity(rounded[0])
}

// quantityAbove is quantityBelow, rounded up.
func quantityAbove(count exact.Int, divisor int64) Quantity {
	return quantityBelow(count.Add(exact.NewInt(divisor*exactPerMillionth-1)), divisor)
}

// times returns q times a fraction from 0 to 1, rounded down.
func (q Quantity) times(fraction *big.Rat) Quantity {
	product := new(big.Int).Mul(big.NewInt(int64(q)), fraction.Num())
	return Quantity(product.Quo(product, fraction.Denom()).Int64())
}

// Time is milliseconds since the Unix epoch, and RFC 3339 in JSON.
type Time int64

// Time returns t in UTC.
func (t Time) Time() time.Time { return timeline.Time(int64(t)) }

func (t Time) String() string { return t.Time().Format(time.RFC3339Nano) }

// MarshalText writes RFC 3339.
func (t Time) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText reads RFC 3339.
func (t *Time) UnmarshalText(text []byte) error {
	at, err := time.Parse(time.RFC3339Nano, string(text))
	if err != nil {
		return fmt.Errorf("%.40q is not a time such as 2026-03-01T09:00:00Z", text)
	}
	*t = Time(at.UnixMilli())
	return nil
}

// Add returns t moved by some milliseconds.
func (t Time) Add(ms int64) Time { return t + Time(ms) }

// floor returns the start of t's period, where one starts at origin.
func (t Time) floor(origin Time, periodMs int64) Time {
	return origin.Add(timeline.Floor(int64(t-origin), periodMs))
}

// Interval is the half-open range [Start, End).
type Interval struct {
	Start Time `json:"start"`
	End   Time `json:"end"`
}

func intervalOf(span timeline.Span) Interval { return Interval{Time(span.Start), Time(span.End)} }

// Span converts the interval to a timeline.Span.
func (i Interval) Span() timeline.Span {
	return timeline.Span{Start: int64(i.Start), End: int64(i.End)}
}

func (i Interval) empty() bool     { return i.End <= i.Start }
func (i Interval) lengthMs() int64 { return i.Span().Length() }
func (i Interval) clip(o Interval) Interval {
	return Interval{max(i.Start, o.Start), min(i.End, o.End)}
}
func (i Interval) overlaps(o Interval) bool { return !i.clip(o).empty() }
func (i Interval) hull(o Interval) Interval { return intervalOf(i.Span().Hull(o.Span())) }

func add(a, b *big.Rat) *big.Rat { return new(big.Rat).Add(a, b) }
func sub(a, b *big.Rat) *big.Rat { return new(big.Rat).Sub(a, b) }
func mul(a, b *big.Rat) *big.Rat { return new(big.Rat).Mul(a, b) }
func quo(a, b *big.Rat) *big.Rat { return new(big.Rat).Quo(a, b) }

func percent(value *big.Rat) *big.Rat { return quo(value, big.NewRat(100, 1)) }

func larger(a, b *big.Rat) *big.Rat {
	if a.Cmp(b) < 0 {
		return b
	}
	return a
}

// roundUp rounds a sum that is not negative up to some decimal places.
func roundUp(value *big.Rat, places int) *big.Rat {
	rounded := exact.Round(value, places)
	if rounded.Cmp(value) < 0 {
		rounded.Add(rounded, new(big.Rat).SetFrac(big.NewInt(1), exact.Pow10(places)))
	}
	return rounded
}
