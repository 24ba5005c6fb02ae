package exact

import (
	"errors"
	"math/big"
	"math/bits"
)

// QuantityPlaces is how many decimal places a quantity keeps.
const QuantityPlaces = 12

// ErrTooLarge reports a quantity of 1e18 or more in size.
var ErrTooLarge = errors.New("must be below 1e18 in size")

var (
	quantityScale = Pow10(QuantityPlaces)
	quantityBound = Pow10(18 + QuantityPlaces)
)

// Quantity is a decimal below 1e18 in size, held as a signed 128-bit count of
// 10^-12: the layout of ClickHouse's Decimal(38, 12).
type Quantity struct{ Low, High uint64 }

// NewQuantity rounds v half away from zero to QuantityPlaces.
func NewQuantity(v *big.Rat) (Quantity, error) {
	scaled := Scale(v, QuantityPlaces)
	if scaled.CmpAbs(quantityBound) >= 0 {
		return Quantity{}, ErrTooLarge
	}
	x := IntFromBig(scaled)
	return Quantity{x[0], x[1]}, nil
}

// ParseQuantity reads a decimal and rounds it as NewQuantity does.
func ParseQuantity(text string) (Quantity, error) {
	if q, ok := parsePlain(text); ok {
		return q, nil
	}
	v, err := ParseDecimal(text)
	if err != nil {
		return Quantity{}, err
	}
	return NewQuantity(v)
}

// parsePlain reads short unsigned decimals, which nearly all are, without allocating.
func parsePlain(text string) (Quantity, bool) {
	if text == "" || text == "." || len(text) > 18 {
		return Quantity{}, false
	}
	mantissa := uint64(0)
	scale := uint64(1e12)
	fraction := false
	for i := range len(text) {
		switch c := text[i]; {
		case c == '.' && !fraction:
			fraction = true
		case c < '0' || c > '9' || scale == 1:
			return Quantity{}, false
		default:
			mantissa = mantissa*10 + uint64(c-'0')
			if fraction {
				scale /= 10
			}
		}
	}
	high, low := bits.Mul64(mantissa, scale)
	return Quantity{low, high}, true
}

// Int returns q as a count of 10^-12.
func (q Quantity) Int() Int {
	sign := uint64(int64(q.High) >> 63)
	return Int{q.Low, q.High, sign, sign}
}

// Rat returns q's value.
func (q Quantity) Rat() *big.Rat { return q.Int().Over(quantityScale) }

// Sign returns -1, 0 or 1.
func (q Quantity) Sign() int { return q.Int().Sign() }

func (q Quantity) String() string { return q.Int().Decimal(QuantityPlaces) }
