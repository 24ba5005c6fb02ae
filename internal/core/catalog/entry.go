package catalog

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"

	"go.yaml.in/yaml/v3"
)

// MaxEntryBytes is the size of the largest entry that the API takes.
const MaxEntryBytes = 256 << 10

const maxEntryDepth = 16

// Entry is one revision of an account that the API holds. It is parsed when it is first needed under a catalog.
type Entry struct {
	Name     string
	Revision int
	// JSON has the keys of an account in the file.
	JSON json.RawMessage
	// Plans are the ones that it names.
	Plans []string
	// CreditCurrencies has each credit's lasting currency, by name.
	CreditCurrencies map[string]Currency
	// CreatedMs is when the first revision was made, and Sequence this one's place in their stream.
	CreatedMs int64
	Sequence  uint64

	parsed atomic.Pointer[parsedEntry]
}

type parsedEntry struct {
	under   *outline
	account *Account
	err     error
}

// Under returns the account that the entry describes under a catalog. The error is EntryErrors.
func (e *Entry) Under(c *Catalog) (*Account, error) {
	if parsed := e.parsed.Load(); parsed != nil && parsed.under == c.outline {
		return parsed.account, parsed.err
	}
	account, err := c.ParseEntry(e.Name, e.JSON)
	for i := 0; err == nil && i < len(account.Credits); i++ {
		if currency, kept := e.CreditCurrencies[account.Credits[i].Name]; kept {
			account.Credits[i].Currency = currency
		}
	}
	e.parsed.Store(&parsedEntry{c.outline, account, err})
	return account, err
}

// EntryErrors is every reason to refuse an account's entry. Each starts with the key that it is about.
type EntryErrors []string

func (e EntryErrors) Error() string { return strings.Join(e, "; ") }

// ParseEntry reads an account's entry in JSON, with the checks of the file. The error is EntryErrors.
func (c *Catalog) ParseEntry(name string, entry []byte) (*Account, error) {
	root, err := decodeEntry(entry)
	if err != nil {
		return nil, EntryErrors{"the entry is not a JSON object: " + err.Error()}
	}
	p := &parser{catalog: c, budget: maxVisits}
	account := p.readAccount(value{node: root, line: 1, key: name})
	if len(p.problems) == 0 {
		return account, nil
	}
	var problems EntryErrors
	for _, problem := range p.problems {
		if !slices.Contains(problems, problem.Reason) {
			problems = append(problems, problem.Reason)
		}
	}
	return nil, problems
}

// decodeEntry gives JSON the form that the parser walks. YAML's own reader would refuse some of JSON's escapes.
func decodeEntry(entry []byte) (*yaml.Node, error) {
	decoder := json.NewDecoder(bytes.NewReader(entry))
	decoder.UseNumber()
	root, err := decodeNode(decoder, maxEntryDepth)
	if err != nil {
		return nil, err
	}
	if _, err := decoder.Token(); root.Kind != yaml.MappingNode || !errors.Is(err, io.EOF) {
		return nil, errors.New(`it must be one, such as {"plan": "standard", "start": "2026-03-01"}`)
	}
	return root, nil
}

func decodeNode(decoder *json.Decoder, depth int) (*yaml.Node, error) {
	token, err := decoder.Token()
	if err != nil {
		return nil, fmt.Errorf("at byte %d: %w", decoder.InputOffset(), err)
	}
	node := &yaml.Node{Kind: yaml.ScalarNode, Line: 1}
	switch token {
	case nil:
		node.Tag = "!!null"
		return node, nil
	case json.Delim('{'):
		node.Kind = yaml.MappingNode
	case json.Delim('['):
		node.Kind = yaml.SequenceNode
	default:
		node.Value = fmt.Sprint(token)
		return node, nil
	}
	if depth == 0 {
		return nil, errors.New("it is nested too deeply")
	}
	for decoder.More() {
		child, err := decodeNode(decoder, depth-1)
		if err != nil {
			return nil, err
		}
		node.Content = append(node.Content, child)
	}
	if _, err := decoder.Token(); err != nil {
		return nil, fmt.Errorf("at byte %d: %w", decoder.InputOffset(), err)
	}
	return node, nil
}

// appendJSON writes a part of the file as JSON, with its aliases and merge keys applied.
// A number becomes a string, which keeps a name such as 9.10 as it is.
func (p *parser) appendJSON(out []byte, v value, depth int) []byte {
	switch {
	case v.absent() || depth > maxEntryDepth:
		return append(out, "null"...)
	case v.node.Kind == yaml.MappingNode:
		out = append(out, '{')
		for _, entry := range p.entries(v) {
			out = append(appendString(out, entry.key), ':')
			out = append(p.appendJSON(out, entry, depth+1), ',')
		}
		return append(bytes.TrimSuffix(out, []byte(",")), '}')
	case v.node.Kind == yaml.SequenceNode:
		out = append(out, '[')
		for _, item := range p.list(v) {
			out = append(p.appendJSON(out, item, depth+1), ',')
		}
		return append(bytes.TrimSuffix(out, []byte(",")), ']')
	case v.node.Tag == "!!bool" && (v.is("true") || v.is("false")):
		return append(out, v.node.Value...)
	}
	return appendString(out, v.node.Value)
}

func appendString(out []byte, text string) []byte {
	quoted, _ := json.Marshal(text) // a string can't fail
	return append(out, quoted...)
}
