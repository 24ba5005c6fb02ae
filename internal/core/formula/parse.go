package formula

import (
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// maxBytes also bounds the depth of recursion and the size of the numbers.
const maxBytes = 4096

var (
	numberToken = regexp.MustCompile(`^(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?`)
	wordToken   = regexp.MustCompile(`^[\p{L}\p{M}\p{N}_.]+`)
)

// Resolver maps an identifier in a formula to the catalog's name for that resource.
type Resolver func(identifier string) (string, error)

// parser is a recursive-descent parser. The general-purpose expression libraries read decimals as floats.
type parser struct {
	text, rest string
	resolve    Resolver
	resources  []string
}

// Parse reads a formula.
func Parse(text string, resolve Resolver) (*Formula, error) {
	if len(text) > maxBytes {
		return nil, fmt.Errorf("the formula is longer than %d bytes", maxBytes)
	}
	p := &parser{text: text, rest: text, resolve: resolve}
	root, err := p.sum()
	if err != nil {
		return nil, err
	}
	p.skipSpace()
	if p.rest != "" {
		return nil, p.expected("an operator")
	}
	slices.Sort(p.resources)
	return &Formula{text: text, root: root, resources: slices.Compact(p.resources)}, nil
}

func (p *parser) skipSpace() { p.rest = strings.TrimLeft(p.rest, " \t\r\n") }

// take consumes the next character if it is one of choices, and returns it or 0.
func (p *parser) take(choices string) byte {
	p.skipSpace()
	if p.rest == "" || strings.IndexByte(choices, p.rest[0]) < 0 {
		return 0
	}
	taken := p.rest[0]
	p.rest = p.rest[1:]
	return taken
}

func (p *parser) expected(what string) error {
	if p.rest == "" {
		return fmt.Errorf("expected %s at the end of the formula", what)
	}
	column := utf8.RuneCountInString(p.text[:len(p.text)-len(p.rest)]) + 1
	return fmt.Errorf("expected %s at character %d, before %.12q", what, column, p.rest)
}

func (p *parser) sum() (*node, error)     { return p.chain("+-", p.product) }
func (p *parser) product() (*node, error) { return p.chain("*/", p.factor) }

// chain parses operands that are joined by left-associative operators.
func (p *parser) chain(operators string, operand func() (*node, error)) (*node, error) {
	left, err := operand()
	for err == nil {
		symbol := p.take(operators)
		if symbol == 0 {
			return left, nil
		}
		left = &node{operator: operator(symbol), left: left}
		left.right, err = operand()
	}
	return nil, err
}

func (p *parser) factor() (*node, error) {
	switch symbol := p.take("+-("); symbol {
	case '+', '-':
		right, err := p.factor()
		return &node{operator: operator(symbol), left: &node{value: new(big.Rat)}, right: right}, err
	case '(':
		return p.closed(p.sum())
	}
	number := numberToken.FindString(p.rest)
	word := wordToken.FindString(p.rest)
	if number != "" && len(number) >= len(word) {
		p.rest = p.rest[len(number):]
		value, err := exact.ParseDecimal(number)
		return &node{value: value}, err
	}
	if word == "" {
		return nil, p.expected("a number, a resource or a bracket")
	}
	p.rest = p.rest[len(word):]
	if p.take("(") != 0 {
		return p.closed(p.call(word))
	}
	name, err := p.resolve(word)
	p.resources = append(p.resources, name)
	return &node{operator: resource, resource: name}, err
}

// closed consumes the bracket that must follow inner.
func (p *parser) closed(inner *node, err error) (*node, error) {
	if err == nil && p.take(")") == 0 {
		return nil, p.expected("a closing bracket")
	}
	return inner, err
}

func (p *parser) call(name string) (*node, error) {
	pick, known := map[string]operator{"min": least, "max": greatest}[name]
	if !known {
		return nil, fmt.Errorf("unknown function %.40q; there are min and max", name)
	}
	left, err := p.sum()
	for err == nil && p.take(",") != 0 {
		left = &node{operator: pick, left: left}
		left.right, err = p.sum()
	}
	return left, err
}
