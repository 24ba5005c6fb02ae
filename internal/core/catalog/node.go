package catalog

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	maxVisits     = 4_000_000
	maxMergeDepth = 32
)

// value is a position in the YAML file. node is nil if the key is absent.
type value struct {
	node   *yaml.Node
	line   int
	key    string
	parent *value
}

// object is a mapping whose keys have been checked.
type object struct {
	value
	fields []value
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }

func target(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func (v value) absent() bool { return v.node == nil || isNull(v.node) }

func (v value) is(text string) bool { return !v.absent() && v.node.Value == text }

func (v value) path() string {
	if v.parent == nil {
		return ""
	}
	above := v.parent.path()
	if above == "" || strings.HasPrefix(v.key, "[") {
		return fmt.Sprintf("%s%.80s", above, v.key)
	}
	return fmt.Sprintf("%s.%.80s", above, v.key)
}

func (o *object) get(key string) value {
	for _, field := range o.fields {
		if field.key == key {
			return field
		}
	}
	return value{line: o.line, key: key, parent: &o.value}
}

func (o *object) has(key string) bool { return !o.get(key).absent() }

func (p *parser) fail(v value, reason string) {
	if path := v.path(); path != "" {
		reason = path + ": " + reason
	}
	p.report(v.line, reason)
}

// check reports err, if there is one, and returns whether there was none.
func (p *parser) check(v value, err error) bool {
	if err != nil {
		p.fail(v, err.Error())
	}
	return err == nil
}

// saturated reports whether the list of problems is full. Callers then skip the work of finding suggestions.
func (p *parser) saturated() bool { return len(p.problems) > maxProblems }

// spend charges nodes to the parser's budget, and reports whether any budget is left.
func (p *parser) spend(v value, nodes int) bool {
	if p.budget >= 0 && nodes > p.budget {
		p.fail(v, fmt.Sprintf("the catalog expands to more than %d values", maxVisits))
	}
	p.budget -= nodes
	return p.budget >= 0
}

func (p *parser) require(o *object, key string) value {
	v := o.get(key)
	if v.absent() && (o.absent() || o.node.Kind == yaml.MappingNode) {
		p.fail(o.value, key+" is required")
	}
	return v
}

// forbid reports a problem for each of the keys that is present.
func (p *parser) forbid(o *object, reason string, keys ...string) {
	for _, key := range keys {
		if o.has(key) {
			p.fail(o.get(key), reason)
		}
	}
}

func (p *parser) object(v value, section string) *object {
	o := &object{value: v, fields: p.entries(v)}
	keys := sectionKeys[section]
	for _, field := range o.fields {
		if slices.Contains(keys, field.key) || p.saturated() {
			continue
		}
		reason := unknown("key", field.key, slices.Values(keys)).Error()
		if !strings.HasSuffix(reason, "?") {
			reason += "; the keys here are " + strings.Join(keys, ", ")
		}
		p.fail(value{line: field.line, key: v.key, parent: v.parent}, reason)
	}
	return o
}

// entries returns a mapping's values in order, with merge keys applied.
func (p *parser) entries(v value) []value {
	if v.absent() {
		return nil
	}
	return p.merge(&v, v.node, 0)
}

// named is like entries, for a mapping whose keys are names. It also checks their length.
func (p *parser) named(v value) []value {
	entries := p.entries(v)
	for _, entry := range entries {
		if entry.key == "" || len(entry.key) > MaxNameBytes {
			p.fail(entry, fmt.Sprintf("a name must have 1 to %d bytes", MaxNameBytes))
		}
	}
	return entries
}

func (p *parser) merge(parent *value, node *yaml.Node, depth int) []value {
	switch {
	case node.Kind != yaml.MappingNode:
		p.fail(*parent, "must be a mapping of keys to values")
		return nil
	case depth > maxMergeDepth:
		p.fail(*parent, "merge keys (<<) refer to themselves or are nested too deeply")
		p.budget = -1
		return nil
	case !p.spend(*parent, 1+len(node.Content)/2):
		return nil
	}
	var own, inherited []value
	lines := make(map[string]int, len(node.Content)/2)
	for pair := range slices.Chunk(node.Content, 2) {
		key := target(pair[0])
		entry := value{node: target(pair[1]), line: pair[0].Line, key: key.Value, parent: parent}
		first, repeated := lines[entry.key]
		switch {
		case key.Kind != yaml.ScalarNode:
			p.report(entry.line, "a key must be plain text")
		case key.Tag == "!!merge":
			inherited = append(inherited, p.inherit(parent, entry.node, depth+1)...)
		case repeated:
			p.fail(entry, fmt.Sprintf("is given twice; the first is on line %d", first))
		default:
			own = append(own, entry)
			lines[entry.key] = entry.line
		}
	}
	for _, entry := range inherited {
		if _, overridden := lines[entry.key]; !overridden {
			own = append(own, entry)
			lines[entry.key] = entry.line
		}
	}
	return own
}

func (p *parser) inherit(parent *value, node *yaml.Node, depth int) []value {
	if node.Kind != yaml.SequenceNode {
		return p.merge(parent, node, depth)
	}
	if !p.spend(*parent, len(node.Content)) {
		return nil
	}
	var inherited []value
	for _, source := range node.Content {
		inherited = append(inherited, p.merge(parent, target(source), depth)...)
	}
	return inherited
}

func (p *parser) list(v value) []value {
	if v.absent() {
		return nil
	}
	if v.node.Kind != yaml.SequenceNode {
		p.fail(v, "must be a list")
		return nil
	}
	if !p.spend(v, len(v.node.Content)) {
		return nil
	}
	items := make([]value, len(v.node.Content))
	for i, node := range v.node.Content {
		items[i] = value{node: target(node), line: node.Line, key: fmt.Sprintf("[%d]", i), parent: &v}
	}
	return items
}

// MaxNameBytes bounds a name, in the catalog and in a record.
const MaxNameBytes = 1024
