package catalog

import (
	"fmt"
	"maps"
	"math/big"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/headroom-metering/headroom/internal/core/formula"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

func (p *parser) readResources(v value) {
	formulas := map[*Resource]value{}
	spellings := map[string][]*Resource{}
	for _, entry := range p.named(v) {
		o := p.object(entry, "resource")
		resource := p.readResource(o)
		p.catalog.Resources[entry.key] = resource
		identifier := formula.Identifier(entry.key)
		spellings[identifier] = append(spellings[identifier], resource)
		if resource.Kind == Work {
			formulas[resource] = p.require(o, "formula")
		}
	}
	// A formula may name resources that come after it.
	for _, name := range p.catalog.ResourceNames() {
		resource := p.catalog.Resources[name]
		if p.saturated() {
			return
		}
		resource.Formula = parsed(p, formulas[resource], nil, func(text string) (*formula.Formula, error) {
			return formula.Parse(text, func(identifier string) (string, error) {
				return resolve(identifier, spellings)
			})
		})
	}
}

func resolve(identifier string, spellings map[string][]*Resource) (string, error) {
	switch found := spellings[identifier]; {
	case len(found) == 0:
		return "", fmt.Errorf("%w (a - in a name is written _)", unknown("resource", identifier, maps.Keys(spellings)))
	case len(found) > 1:
		return "", fmt.Errorf("%s could be %q or %q; rename one", identifier, found[0].Name, found[1].Name)
	case found[0].Kind == Work:
		return "", fmt.Errorf("%s is itself of kind work; a formula reads only metered resources", identifier)
	default:
		return found[0].Name, nil
	}
}

func (p *parser) readResource(o *object) *Resource {
	r := &Resource{
		Name:  o.key,
		Kind:  choice(p, p.require(o, "kind"), "", Level, Amount, Counter, Work),
		Unit:  p.text(o.get("unit")),
		Units: map[string]*big.Rat{},
	}
	if r.Kind == Level {
		r.HoldMs = p.length(o.get("hold"), 15*timeline.Minute)
	} else if r.Kind != "" {
		p.forbid(o, "only a level has a hold", "hold")
	}
	if r.Kind == Work {
		p.forbid(o, "a work resource is computed by its formula and takes no records", "event", "metric")
	} else if r.Kind != "" {
		p.forbid(o, "only a resource of kind work has a formula", "formula")
	}
	for _, entry := range p.named(o.get("units")) {
		size := orElse(p.positive(p.filled(entry)), 1)
		if entry.key == r.Unit && size.Cmp(big.NewRat(1, 1)) != 0 {
			p.fail(entry, "is the resource's own unit, so its size is 1")
		}
		r.Units[entry.key] = size
	}
	if o.has("event") {
		r.Event = p.readEvent(p.object(o.get("event"), "event"), r)
	}
	if o.has("metric") {
		r.Metric = p.readMetric(p.object(o.get("metric"), "metric"), r)
	}
	return r
}

func (p *parser) readEvent(o *object, r *Resource) *EventMapping {
	event := &EventMapping{
		Type:       p.name(p.require(o, "type")),
		Value:      parsed(p, o.get("value"), nil, parsePath),
		Attributes: map[string]Path{},
	}
	if !o.has("value") && (r.Kind == Level || r.Kind == Counter) {
		p.fail(o.value, "value is required, since only an amount can count events")
	}
	for _, entry := range p.named(o.get("attributes")) {
		event.Attributes[entry.key] = parsed(p, p.filled(entry), nil, parsePath)
	}
	return event
}

var pathSegment = regexp.MustCompile(`^(?:\.([^.\[\]*\s]+)|\[(\d{1,9})\]|\['([^']+)'\]|\["([^"]+)"\])`)

func parsePath(text string) (Path, error) {
	path := Path{}
	rest, ok := strings.CutPrefix(text, "$")
	for ok && rest != "" {
		segment := pathSegment.FindStringSubmatch(rest)
		ok = segment != nil
		if ok {
			path = append(path, strings.Join(segment[1:], ""))
			rest = rest[len(segment[0]):]
		}
	}
	if !ok {
		return nil, fmt.Errorf("%.60q is not a path such as $.usage.tokens, $.items[0] or $['a.b']", text)
	}
	return path, nil
}

func (p *parser) readMetric(o *object, r *Resource) *MetricMapping {
	metric := &MetricMapping{
		Name:       p.name(p.require(o, "name")),
		Match:      p.matches(o.get("match")),
		Account:    p.readOrigin(o.get("account")),
		Cloud:      p.readOrigin(o.get("cloud")),
		User:       p.readOrigin(o.get("user")),
		Instance:   p.readOrigin(o.get("instance")),
		Attributes: map[string]Origin{},
		Unit:       p.text(o.get("unit")),
	}
	_, err := r.Convert("0", metric.Unit)
	p.check(o.get("unit"), err)
	for _, entry := range p.named(o.get("attributes")) {
		metric.Attributes[entry.key] = p.readOrigin(entry)
	}
	metric.Ignore = slices.DeleteFunc(slices.Clone(replicaLabels), metric.uses)
	for _, item := range p.list(o.get("ignore")) {
		label := p.name(p.filled(item))
		if label != "" && metric.uses(label) {
			p.fail(item, fmt.Sprintf("the label %q gives a field or an attribute, so it can't be left out", label))
		}
		metric.Ignore = append(metric.Ignore, label)
	}
	return metric
}

// readOrigin defaults to the label that is named like the key.
func (p *parser) readOrigin(v value) Origin {
	if v.absent() {
		return Origin{Label: v.key}
	}
	if v.node.Kind != yaml.MappingNode {
		return Origin{Label: p.name(v)}
	}
	o := p.object(v, "origin")
	if o.has("label") == o.has("value") {
		p.fail(v, "needs either label or value")
	}
	return Origin{Label: p.name(o.get("label")), Value: p.text(o.get("value"))}
}
