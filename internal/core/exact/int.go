// Package exact holds the numbers that usage and money are made of. None of
// them passes through a binary float.
package exact

import (
	"encoding/binary"
	"math/big"
	"math/bits"
)

// Int is a signed 256-bit integer: two's complement, least significant word
// first, as ClickHouse lays out an Int256.
//
// It is fixed in width so that summing steps never allocates. The largest
// quantity (100 bits), held for a century (42) by a trillion series (40) and
// scaled by a year of milliseconds (35), still fits, so sums need no overflow
// check.
type Int [4]uint64

// NewInt returns v as an Int.
func NewInt(v int64) Int {
	sign := uint64(v >> 63)
	return Int{uint64(v), sign, sign, sign}
}

// IntFromBig returns v, which must fit in 255 bits.
func IntFromBig(v *big.Int) Int {
	var raw [32]byte
	v.FillBytes(raw[:])
	var x Int
	for i := range x {
		x[i] = binary.BigEndian.Uint64(raw[24-8*i:])
	}
	if v.Sign() < 0 {
		return x.Neg()
	}
	return x
}

// Add returns x + y.
func (x Int) Add(y Int) Int {
	a, carry := bits.Add64(x[0], y[0], 0)
	b, carry := bits.Add64(x[1], y[1], carry)
	c, carry := bits.Add64(x[2], y[2], carry)
	d, _ := bits.Add64(x[3], y[3], carry)
	return Int{a, b, c, d}
}

// Sub returns x - y.
func (x Int) Sub(y Int) Int {
	a, borrow := bits.Sub64(x[0], y[0], 0)
	b, borrow := bits.Sub64(x[1], y[1], borrow)
	c, borrow := bits.Sub64(x[2], y[2], borrow)
	d, _ := bits.Sub64(x[3], y[3], borrow)
	return Int{a, b, c, d}
}

// Neg returns -x.
func (x Int) Neg() Int { return Int{}.Sub(x) }

// Abs returns the size of x.
func (x Int) Abs() Int {
	if x.Sign() < 0 {
		return x.Neg()
	}
	return x
}

// Mul returns x * n.
func (x Int) Mul(n int64) Int {
	size := uint64(n)
	if n < 0 {
		size = -size
		x = x.Neg()
	}
	h0, a := bits.Mul64(x[0], size)
	h1, b := bits.Mul64(x[1], size)
	h2, c := bits.Mul64(x[2], size)
	b, carry := bits.Add64(b, h0, 0)
	c, carry = bits.Add64(c, h1, carry)
	return Int{a, b, c, x[3]*size + h2 + carry}
}

// DivRound returns x / n rounded half away from zero. n must be positive.
func (x Int) DivRound(n int64) Int {
	quotient := x.Abs()
	rest := uint64(0)
	divisor := uint64(n)
	for i := 3; i >= 0; i-- {
		if rest != 0 || quotient[i] != 0 {
			quotient[i], rest = bits.Div64(rest, quotient[i], divisor)
		}
	}
	if rest >= divisor-rest {
		quotient = quotient.Add(Int{1})
	}
	if x.Sign() < 0 {
		return quotient.Neg()
	}
	return quotient
}

// IsZero reports whether x is 0.
func (x Int) IsZero() bool { return x[0]|x[1]|x[2]|x[3] == 0 }

// Sign returns -1, 0 or 1.
func (x Int) Sign() int {
	switch {
	case int64(x[3]) < 0:
		return -1
	case x.IsZero():
		return 0
	}
	return 1
}

// Cmp returns -1, 0 or 1 as x is below, at or above y.
func (x Int) Cmp(y Int) int { return x.Sub(y).Sign() }

// Big returns x as a big.Int.
func (x Int) Big() *big.Int {
	if x == NewInt(int64(x[0])) {
		return big.NewInt(int64(x[0]))
	}
	var raw [32]byte
	for i, word := range x.Abs() {
		binary.BigEndian.PutUint64(raw[24-8*i:], word)
	}
	v := new(big.Int).SetBytes(raw[:])
	if x.Sign() < 0 {
		v.Neg(v)
	}
	return v
}

// Over returns x / denominator, exactly.
func (x Int) Over(denominator *big.Int) *big.Rat {
	return new(big.Rat).SetFrac(x.Big(), denominator)
}

// Decimal writes x / 10^places with no trailing zeros.
func (x Int) Decimal(places int) string { return trimZeros(pointAt(x.Big(), places)) }

func (x Int) String() string { return x.Big().String() }
