package imageprice

import (
	"errors"
	"fmt"
	"math/big"
	"sync"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// Rise picks one of the two curves that meet a given minimum and maximum.
type Rise string

// Late stays low for longer; Early climbs first and then flattens.
const (
	Late  Rise = "late"
	Early Rise = "early"
)

const daysPerUnit = 30

// Curve is f(x) = A·arctan(x − B) + πA/2, which is A·arccot(B − x), with x the
// age in units of 30 days.
//
// f(end)/f(0) depends on B alone, rising from 1 to a single peak and falling
// back, so each side of the peak is bisected. That is done in big.Float, which
// gives the same bits on every CPU, and only when a price is first asked for.
type Curve struct {
	lowest, highest *big.Rat
	maxAgeDays      int64
	rise            Rise
	end, ratio      *big.Float

	solved sync.Once
	a, b   *big.Float
	prices sync.Map // age in days to *big.Rat
}

// NewCurve returns the curve from lowest at age 0 to highest at maxAgeDays, or says why there is none.
func NewCurve(lowest, highest *big.Rat, maxAgeDays int64, rise Rise) (*Curve, error) {
	switch {
	case lowest.Sign() <= 0:
		return nil, errors.New("min must be above 0")
	case highest.Cmp(lowest) <= 0:
		return nil, errors.New("max must be above min; for a flat price use points")
	case maxAgeDays <= 0:
		return nil, errors.New("max_age must be at least 1d")
	}
	c := &Curve{
		lowest: lowest, highest: highest, maxAgeDays: maxAgeDays, rise: rise,
		end:   over(whole(maxAgeDays), whole(daysPerUnit)),
		ratio: newReal().SetRat(new(big.Rat).Quo(highest, lowest)),
	}
	// The peak is near B = end, so this accepts most curves without searching for the peak.
	if c.reaches(c.end) {
		return c, nil
	}
	if peak := c.peak(); !c.reaches(peak) {
		reach, _ := times(c.ratioAt(peak), newReal().SetRat(lowest)).Rat(nil)
		floor := new(big.Int).Mul(reach.Num(), exact.Pow10(Places))
		reach.SetFrac(floor.Quo(floor, reach.Denom()), exact.Pow10(Places))
		return nil, fmt.Errorf("no curve rises from %s to %s in %d days; the highest max that can be reached is %s",
			exact.Shown(lowest), exact.Shown(highest), maxAgeDays, exact.Shown(reach))
	}
	return c, nil
}

func (c *Curve) ratioAt(b *big.Float) *big.Float { return over(arccot(minus(b, c.end)), arccot(b)) }

func (c *Curve) reaches(b *big.Float) bool { return c.ratioAt(b).Cmp(c.ratio) >= 0 }

// peak returns the B with the highest ratio, where the derivative of its logarithm changes sign.
func (c *Curve) peak() *big.Float {
	weight := func(x *big.Float) *big.Float { return times(onePlusSquare(x), arccot(x)) }
	return bisect(whole(0), plus(c.end, whole(1)), precision/2, func(b *big.Float) bool {
		return weight(minus(b, c.end)).Cmp(weight(b)) > 0
	})
}

func (c *Curve) solve() {
	peak := c.peak()
	stride := whole(1)
	if c.rise == Early {
		stride = whole(-1)
	}
	// Beyond 2^precision the ratio is 1 as far as these numbers can tell.
	for i := 0; i < precision && c.reaches(plus(peak, stride)); i++ {
		stride = times(stride, whole(2))
	}
	c.b = bisect(peak, plus(peak, stride), precision, c.reaches)
	c.a = over(newReal().SetRat(c.lowest), arccot(c.b))
}

// Price implements Pricing.
func (c *Curve) Price(ageDays int64) *big.Rat {
	if ageDays <= 0 {
		return exact.Round(c.lowest, Places)
	}
	if ageDays >= c.maxAgeDays {
		return exact.Round(c.highest, Places)
	}
	cached, _ := c.prices.Load(ageDays)
	price, found := cached.(*big.Rat)
	if !found {
		c.solved.Do(c.solve)
		price, _ = times(c.a, arccot(minus(c.b, over(whole(ageDays), whole(daysPerUnit))))).Rat(nil)
		price = exact.Round(price, Places)
		c.prices.Store(ageDays, price)
	}
	return new(big.Rat).Set(price)
}
