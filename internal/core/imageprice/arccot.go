package imageprice

import (
	"math/big"
	"sync"
)

// precision is in bits. It gives over 20 decimal digits more than the 27 that a price can have.
const precision = 192

func newReal() *big.Float                   { return new(big.Float).SetPrec(precision) }
func whole(n int64) *big.Float              { return newReal().SetInt64(n) }
func plus(x, y *big.Float) *big.Float       { return newReal().Add(x, y) }
func minus(x, y *big.Float) *big.Float      { return newReal().Sub(x, y) }
func times(x, y *big.Float) *big.Float      { return newReal().Mul(x, y) }
func over(x, y *big.Float) *big.Float       { return newReal().Quo(x, y) }
func onePlusSquare(x *big.Float) *big.Float { return plus(whole(1), times(x, x)) }

var halfPi = sync.OnceValue(func() *big.Float { return times(whole(2), arctan(whole(1))) })

// arccot returns π/2 - arctan(x). For a large x it avoids the subtraction, which would lose precision.
func arccot(x *big.Float) *big.Float {
	if x.Cmp(whole(1)) > 0 {
		return arctan(over(whole(1), x))
	}
	return minus(halfPi(), arctan(x))
}

// arctan halves the angle until the Taylor series converges quickly.
func arctan(x *big.Float) *big.Float {
	halvings := 0
	for x.Sign() != 0 && x.MantExp(nil) > -4 {
		x = over(x, plus(whole(1), newReal().Sqrt(onePlusSquare(x))))
		halvings++
	}
	sum := newReal().Set(x)
	power := newReal().Set(x)
	ratio := newReal().Neg(times(x, x))
	for n := int64(3); power.Sign() != 0 && power.MantExp(nil) > sum.MantExp(nil)-precision; n += 2 {
		power.Mul(power, ratio)
		sum.Add(sum, over(power, whole(n)))
	}
	return sum.SetMantExp(sum, halvings)
}

// bisect finds the boundary between inside, where holds is true, and outside, where it is false.
func bisect(inside, outside *big.Float, rounds int, holds func(*big.Float) bool) *big.Float {
	for range rounds {
		if middle := over(plus(inside, outside), whole(2)); holds(middle) {
			inside = middle
		} else {
			outside = middle
		}
	}
	return inside
}
