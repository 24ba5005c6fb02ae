package collect

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

type label = usage.Attribute

// sample is a figure as the source reports it, before it is mapped to a resource.
type sample struct {
	metric string
	labels []label
	// part distinguishes the samples of one metric, such as two disks. It is appended to the default instance.
	part  string
	value exact.Quantity
	// fault is why there is no value. With no metric, it is not even known what the sample was of.
	fault error
	// repeats is set if another sample of the metric includes this one's figure, as a disk's does its volume's.
	// It names the label that tells them apart. Such a sample counts only where it is asked for by that label.
	repeats string
}

// visitor takes a sample, which is valid only during the call.
type visitor func(*sample) error

// setValue parses a sample's decimal, or notes why it can't be metered.
func (s *sample) setValue(decimal string) {
	s.value, s.fault = exact.ParseQuantity(decimal)
	if s.fault == nil && s.value.Sign() < 0 {
		s.fault = fmt.Errorf("%.40s is negative", decimal)
	}
}

// template is text with labels in braces, split so that the odd pieces are their names.
type template []string

func parseTemplate(text string) (template, error) {
	var t template
	for rest := text; ; {
		fixed, after, opened := strings.Cut(rest, "{")
		name, after, closed := strings.Cut(after, "}")
		if strings.Contains(fixed, "}") || opened && (!closed || name == "" || strings.Contains(name, "{")) {
			return nil, fmt.Errorf("%q has a brace that doesn't enclose a label's name", text)
		}
		t = append(t, fixed)
		if !opened {
			return t, nil
		}
		t = append(t, name)
		rest = after
	}
}

// names reports whether the template has a label in it.
func (t template) names(label string) bool {
	for i := 1; i < len(t); i += 2 {
		if t[i] == label {
			return true
		}
	}
	return false
}

// mapper turns samples into readings.
type mapper struct {
	config                  *Config
	agent                   string
	account, user, instance template
	attributeNames          []string
	attributes              []template
}

func newMapper(c *Config, agent string) (*mapper, error) {
	var problems []error
	parse := func(text string) template {
		t, err := parseTemplate(text)
		problems = append(problems, err)
		return t
	}
	m := &mapper{config: c, agent: agent, account: parse(c.Account), user: parse(c.User), instance: parse(c.Instance)}
	m.attributeNames = slices.Sorted(maps.Keys(c.Attributes))
	for _, name := range m.attributeNames {
		m.attributes = append(m.attributes, parse(c.Attributes[name]))
	}
	return m, errors.Join(problems...)
}

// label returns a label's value. The label "agent" defaults to the agent's name.
func (m *mapper) label(labels []label, name string) string {
	for _, l := range labels {
		if l.Name == name {
			return l.Value
		}
	}
	if name == "agent" {
		return m.agent
	}
	return ""
}

// expand returns a template's text, and whether every label in it was there.
func (m *mapper) expand(t template, labels []label) (text string, whole bool) {
	whole = true
	for i, piece := range t {
		if i%2 == 1 {
			piece = m.label(labels, piece)
			whole = whole && piece != ""
		}
		text += piece
	}
	return text, whole
}

// setOwner fills in a record's account, user, instance and attributes.
func (m *mapper) setOwner(record *usage.Record, s *sample) {
	var whole bool
	record.Account, whole = m.expand(m.account, s.labels)
	if !whole {
		record.Account = ""
	}
	record.User, _ = m.expand(m.user, s.labels)
	switch {
	case m.config.Instance != "":
		record.Instance, _ = m.expand(m.instance, s.labels)
	case s.part == "":
		record.Instance = m.agent
	default:
		record.Instance = m.agent + "/" + s.part
	}
	record.Attributes = record.Attributes[:0]
	for i, name := range m.attributeNames {
		if value, whole := m.expand(m.attributes[i], s.labels); whole {
			record.Attributes = append(record.Attributes, usage.Attribute{Name: name, Value: value})
		}
	}
}

func (m *mapper) matches(measure *Measure, s *sample) bool {
	if measure.Metric != s.metric {
		return false
	}
	for name, value := range measure.Match {
		if m.label(s.labels, name) != value {
			return false
		}
	}
	if s.repeats == "" {
		return true
	}
	_, chosen := measure.Match[s.repeats]
	return chosen || m.account.names(s.repeats) || m.user.names(s.repeats)
}

func (m *mapper) collector(read func(context.Context, visitor) error) Collector {
	return func(ctx context.Context, yield func(*Reading) error) error {
		var reading Reading
		return read(ctx, func(s *sample) error {
			if s.metric == "" {
				return yield(&Reading{Fault: s.fault})
			}
			for i := range m.config.Measure {
				measure := &m.config.Measure[i]
				if !m.matches(measure, s) {
					continue
				}
				m.setOwner(&reading.Record, s)
				if reading.Account == "" {
					return nil
				}
				reading.Resource = measure.Resource
				reading.Unit = measure.Unit
				reading.Kind = measure.Kind
				reading.Value = s.value
				reading.Noise = measure.noise
				reading.Fault = s.fault
				if err := yield(&reading); err != nil {
					return err
				}
			}
			return nil
		})
	}
}
