// Package formula computes a unit of work's metric from the resources it used, exactly.
package formula

import (
	"errors"
	"math/big"
	"slices"
	"strings"
)

// ErrDivisionByZero reports that a formula has no value for one unit of work.
var ErrDivisionByZero = errors.New("division by zero")

// Formula is an expression of + - * /, brackets, min, max, decimals and resources.
type Formula struct {
	text      string
	root      *node
	resources []string
}

type operator byte

const (
	constant operator = iota
	resource
	least
	greatest
	add      operator = '+'
	subtract operator = '-'
	multiply operator = '*'
	divide   operator = '/'
)

type node struct {
	operator    operator
	value       *big.Rat
	resource    string
	left, right *node
}

// Identifier returns how a formula spells a resource's name.
func Identifier(name string) string { return strings.ReplaceAll(name, "-", "_") }

func (f *Formula) String() string { return f.text }

// Resources returns the catalog names of the resources that f reads, sorted.
func (f *Formula) Resources() []string { return slices.Clone(f.resources) }

// Eval returns f's value, unrounded. used is keyed by catalog name; a resource that it lacks is 0.
func (f *Formula) Eval(used map[string]*big.Rat) (*big.Rat, error) { return f.root.eval(used) }

func (n *node) eval(used map[string]*big.Rat) (*big.Rat, error) {
	if n.operator == constant {
		return new(big.Rat).Set(n.value), nil
	}
	if n.operator == resource {
		if value := used[n.resource]; value != nil {
			return new(big.Rat).Set(value), nil
		}
		return new(big.Rat), nil
	}
	left, err := n.left.eval(used)
	if err != nil {
		return nil, err
	}
	right, err := n.right.eval(used)
	if err != nil {
		return nil, err
	}
	switch n.operator {
	case add:
		return left.Add(left, right), nil
	case subtract:
		return left.Sub(left, right), nil
	case multiply:
		return left.Mul(left, right), nil
	case divide:
		if right.Sign() == 0 {
			return nil, ErrDivisionByZero
		}
		return left.Quo(left, right), nil
	default:
		if (left.Cmp(right) < 0) == (n.operator == least) {
			return left, nil
		}
		return right, nil
	}
}
