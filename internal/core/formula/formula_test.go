package formula_test

import (
	"errors"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/formula"
)

var used = map[string]*big.Rat{"vcpu": big.NewRat(6, 1), "data-out": big.NewRat(1, 3), "5g": big.NewRat(2, 1)}

func parse(text string) (*formula.Formula, error) {
	return formula.Parse(text, func(identifier string) (string, error) {
		if identifier == "unknown" {
			return "", errors.New("no such resource")
		}
		return strings.ReplaceAll(identifier, "_", "-"), nil
	})
}

func evaluate(text string) (*big.Rat, error) {
	f, err := parse(text)
	if err != nil {
		return nil, err
	}
	return f.Eval(used)
}

func TestValues(t *testing.T) {
	for text, want := range map[string]string{
		"0.1 + 0.2": "3/10", "1 + vcpu * 2": "13", "(1 + vcpu) * 2": "14", "8 - 3 - 2": "3", "8 / 4 / 2": "1",
		"2 * -vcpu":    "-12",
		"data_out * 3": "1", "idle + 1e2": "100", "5g-1": "1", "max(data_out, 1)": "1", "min(9, vcpu, 7)": "6",
	} {
		if got, err := evaluate(text); err != nil || got.RatString() != want {
			t.Errorf("%s = %v (%v), want %s", text, got, err, want)
		}
	}
}

func TestErrors(t *testing.T) {
	for text, want := range map[string]string{
		"": "at the end", "1 +": "at the end", "(1": "closing bracket", "1 2": "character 3", "2 ** 3": "character 4",
		"max()":   "character 5",
		"sqrt(4)": "unknown function", "1 + unknown": "no such resource", strings.Repeat("(", 5000): "longer than",
	} {
		if _, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", text, err, want)
		}
	}
	if _, err := evaluate("min(1, vcpu / idle)"); !errors.Is(err, formula.ErrDivisionByZero) {
		t.Errorf("got %v", err)
	}
}

func TestResources(t *testing.T) {
	if f, err := parse("vcpu + max(vcpu, data_out)"); err != nil ||
		!slices.Equal(f.Resources(), []string{"data-out", "vcpu"}) {
		t.Errorf("got %v, %v", f.Resources(), err)
	}
}

func FuzzFormula(f *testing.F) {
	f.Add("vcpu * 2 + memory / 4 + max(data_out, 1)")
	f.Add("-(1e-3 / .5)")
	f.Fuzz(func(t *testing.T, text string) {
		if value, err := evaluate(text); err == nil && len(text) < 4000 {
			if negated, err := evaluate("-(" + text + ")"); err != nil || negated.Neg(negated).Cmp(value) != 0 {
				t.Errorf("%q is %v, but negated twice %v (%v)", text, value, negated, err)
			}
		}
	})
}
