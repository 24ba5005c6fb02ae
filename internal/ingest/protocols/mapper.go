// Package protocols turns CloudEvents, Prometheus remote write and OTLP metrics
// into usage records, as the catalog's resources ask.
package protocols

import (
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Sink takes the results of one request.
type Sink struct {
	// Add takes a record, which is reused afterwards, or returns why it is refused.
	Add func(*usage.Record) error
	// Refuse is called for each event or sample that is refused, for any of the resources that it feeds.
	Refuse func(place string, reason error)
	// Unmapped is called with the number of events or samples that no resource maps.
	Unmapped func(count int)
}

// Mapper finds the resources that an event's type or a metric's name feeds.
type Mapper struct {
	// Catalog is what the Mapper was made from.
	Catalog *catalog.Catalog

	events, metrics map[string][]*catalog.Resource
}

// NewMapper indexes a catalog.
func NewMapper(c *catalog.Catalog) *Mapper {
	m := &Mapper{Catalog: c, events: map[string][]*catalog.Resource{}, metrics: map[string][]*catalog.Resource{}}
	for _, name := range c.ResourceNames() {
		resource := c.Resources[name]
		if resource.Event != nil {
			m.events[resource.Event.Type] = append(m.events[resource.Event.Type], resource)
		}
		if resource.Metric != nil {
			m.metrics[resource.Metric.Name] = append(m.metrics[resource.Metric.Name], resource)
		}
	}
	return m
}

// assign sets a record's attribute, or the field of that name if it has one.
func assign(record *usage.Record, name, value string) {
	switch name {
	case "cloud":
		record.Cloud = value
	case "user":
		record.User = value
	case "instance":
		record.Instance = value
	case "work":
		record.Work = value
	case "work_closed":
		record.WorkClosed = value == "true"
	default:
		if value != "" {
			record.Attributes = append(record.Attributes, usage.Attribute{Name: name, Value: value})
		}
	}
}
