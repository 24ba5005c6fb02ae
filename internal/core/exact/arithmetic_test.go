package exact_test

import (
	"math"
	"math/big"
	"testing"

	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// wide draws numbers of up to 184 bits, which leaves room to multiply by any int64.
var wide = rapid.Custom(func(t *rapid.T) *big.Int {
	v := new(big.Int).SetBytes(rapid.SliceOfN(rapid.Byte(), 0, 23).Draw(t, "bytes"))
	if rapid.Bool().Draw(t, "negative") {
		v.Neg(v)
	}
	return v
})

func TestIntAgreesWithBig(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := wide.Draw(t, "a")
		b := wide.Draw(t, "b")
		n := rapid.Int64().Draw(t, "n")
		divisor := rapid.Int64Range(1, math.MaxInt64).Draw(t, "divisor")
		x := exact.IntFromBig(a)
		y := exact.IntFromBig(b)
		quotient, _ := new(big.Int).SetString(new(big.Rat).SetFrac(a, big.NewInt(divisor)).FloatString(0), 10)
		for name, pair := range map[string][2]*big.Int{
			"Add":      {x.Add(y).Big(), new(big.Int).Add(a, b)},
			"Sub":      {x.Sub(y).Big(), new(big.Int).Sub(a, b)},
			"Abs":      {x.Abs().Big(), new(big.Int).Abs(a)},
			"Mul":      {x.Mul(n).Big(), new(big.Int).Mul(a, big.NewInt(n))},
			"DivRound": {x.DivRound(divisor).Big(), quotient},
			"Cmp":      {exact.NewInt(int64(x.Cmp(y))).Big(), big.NewInt(int64(a.Cmp(b)))},
		} {
			if pair[0].Cmp(pair[1]) != 0 {
				t.Fatalf("%s: got %s, want %s", name, pair[0], pair[1])
			}
		}
	})
}

func TestHalvesRoundAwayFromZero(t *testing.T) {
	roundings := map[int64]string{
		1005: "1.01", -2125: "-2.13", 1004: "1.00", -4: "0.00", -5: "-0.01",
	}
	for thousandths, want := range roundings {
		if got := exact.Fixed(big.NewRat(thousandths, 1000), 2); got != want {
			t.Errorf("%d thousandths: got %s, want %s", thousandths, got, want)
		}
	}
}

func TestOnlyDecimalsBelowTheBoundAreQuantities(t *testing.T) {
	refused := []string{
		"", ".", "-", "1e", "1e18", "-1e18", "999999999999999999.9999999999995",
		"0x10", "1_000", "1/2", "NaN", " 1", "1.-2", "1e999",
	}
	for _, text := range refused {
		if q, err := exact.ParseQuantity(text); err == nil {
			t.Errorf("%q was read as %s", text, q)
		}
	}
}

func FuzzParseQuantity(f *testing.F) {
	seeds := []string{
		"0", "-12.5", ".5", "5.", "7.05E-1", "999999999999999999", "0.0000000000005", "1.000000000001",
	}
	for _, seed := range seeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if q, err := exact.ParseQuantity(text); err == nil {
			want, ok := new(big.Rat).SetString(text)
			if !ok {
				t.Fatalf("%q is no number, but was read as %s", text, q)
			}
			want.SetString(want.FloatString(exact.QuantityPlaces))
			if q.Rat().Cmp(want) != 0 {
				t.Errorf("%q was read as %s", text, q)
			}
		}
	})
}
