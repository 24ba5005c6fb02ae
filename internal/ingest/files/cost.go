package files

import (
	"fmt"
	"math/big"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// costBasis is which of a bill's costs is read.
type costBasis uint8

const (
	billedCost costBasis = iota
	amortisedCost
)

func parseCostBasis(text string) (costBasis, error) {
	switch strings.ToLower(text) {
	case "", "billed":
		return billedCost, nil
	case "amortised", "amortized":
		return amortisedCost, nil
	}
	return 0, fmt.Errorf("--cost %q: write billed or amortised", text)
}

// total is a quantity that is computed from several cells.
type total struct {
	// inputs are evidence for the file's decimal mark.
	inputs []source
	// of returns a plain decimal. Its error is worded to follow the word "quantity".
	of func(cells []cell, mark decimalMark) (string, error)
}

// term is one part of a total.
type term struct {
	name string
	from source
	// optional makes an empty cell 0. The column must still be there.
	optional bool
	negative bool
}

func (l *layout) term(name string) term { return term{name: name, from: l.find(name)} }

func (t term) orZero() term {
	t.optional = true
	return t
}

func (t term) negated() term {
	t.negative = true
	return t
}

// sumOf adds exactly.
func sumOf(cells []cell, mark decimalMark, terms ...term) (string, error) {
	var sum big.Rat
	for _, t := range terms {
		if !t.from.given {
			return "", fmt.Errorf("needs the column %s, which the file lacks", t.name)
		}
		written := t.from.read(cells)
		if t.optional && written.isPlaceholder() {
			continue
		}
		plain, err := mark.read(written)
		if err != nil {
			return "", fmt.Errorf("can't be summed: %s %w", t.name, err)
		}
		if len(terms) == 1 && !t.negative {
			return plain, nil
		}
		value, err := exact.ParseDecimal(plain)
		if err != nil {
			return "", fmt.Errorf("can't be summed: %s %w", t.name, err)
		}
		if t.negative {
			value.Neg(value)
		}
		sum.Add(&sum, value)
	}
	places, _ := sum.FloatPrec() // A decimal's are finite.
	return sum.FloatString(places), nil
}
