package naive

import (
	"maps"
	"math/big"
	"slices"
	"strings"
)

func zero() *big.Rat             { return new(big.Rat) }
func whole(n int64) *big.Rat     { return big.NewRat(n, 1) }
func add(a, b *big.Rat) *big.Rat { return zero().Add(a, b) }
func sub(a, b *big.Rat) *big.Rat { return zero().Sub(a, b) }
func mul(a, b *big.Rat) *big.Rat { return zero().Mul(a, b) }
func div(a, b *big.Rat) *big.Rat { return zero().Quo(a, b) }

func percent(text string, of *big.Rat) *big.Rat { return div(mul(number(text), of), whole(100)) }

func larger(a, b *big.Rat) *big.Rat { return slices.MaxFunc([]*big.Rat{a, b}, (*big.Rat).Cmp) }

func smaller(a, b *big.Rat) *big.Rat { return slices.MinFunc([]*big.Rat{a, b}, (*big.Rat).Cmp) }

// round relies on FloatString, which rounds halves away from zero.
func round(v *big.Rat, places int) *big.Rat { return number(v.FloatString(places)) }

func fixed(v *big.Rat, places int) string { return round(v, places).FloatString(places) }

func shown(v *big.Rat) string { return strings.TrimSuffix(strings.TrimRight(fixed(v, 9), "0"), ".") }

func ceil(v *big.Rat) *big.Rat {
	floor := zero().SetInt(new(big.Int).Div(v.Num(), v.Denom()))
	if v.IsInt() {
		return floor
	}
	return add(floor, whole(1))
}

func sorted[V any](entries map[string]V) []string { return slices.Sorted(maps.Keys(entries)) }
