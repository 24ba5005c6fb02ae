package usage

import (
	"cmp"
	"time"

	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// Document is a record in the JSON form that the API takes and shows.
type Document struct {
	Time       time.Time         `json:"time"`
	End        time.Time         `json:"end,omitzero"`
	Account    string            `json:"account"`
	Resource   string            `json:"resource"`
	Quantity   string            `json:"quantity" doc:"A decimal, as a string or a number"`
	Unit       string            `json:"unit,omitempty"`
	Cloud      string            `json:"cloud,omitempty"`
	User       string            `json:"user,omitempty"`
	Instance   string            `json:"instance,omitempty"`
	ID         string            `json:"id,omitempty"`
	Source     string            `json:"source,omitempty"`
	Work       string            `json:"work,omitempty"`
	WorkClosed bool              `json:"work_closed,omitempty"`
	Attributes map[string]string `json:"attributes,omitempty"`
}

// Document returns the record's JSON form.
func (r *Record) Document() Document {
	d := Document{
		Time:       timeline.Time(r.TimeMs),
		Account:    r.Account,
		Resource:   r.Resource,
		Quantity:   r.Quantity,
		Unit:       r.Unit,
		Cloud:      r.Cloud,
		User:       r.User,
		Instance:   r.Instance,
		ID:         r.ID,
		Source:     r.Source,
		Work:       r.Work,
		WorkClosed: r.WorkClosed,
	}
	if r.EndMs != 0 {
		d.End = timeline.Time(r.EndMs)
	}
	if len(r.Attributes) > 0 {
		d.Attributes = make(map[string]string, len(r.Attributes))
		for _, attribute := range r.Attributes {
			d.Attributes[attribute.Name] = attribute.Value
		}
	}
	return d
}

// Record is the inverse of Record.Document.
func (d *Document) Record() Record {
	r := Record{
		TimeMs:     d.Time.UnixMilli(),
		Account:    d.Account,
		Resource:   d.Resource,
		Quantity:   d.Quantity,
		Unit:       d.Unit,
		Cloud:      d.Cloud,
		User:       d.User,
		Instance:   d.Instance,
		ID:         d.ID,
		Source:     d.Source,
		Work:       d.Work,
		WorkClosed: d.WorkClosed,
	}
	if !d.End.IsZero() {
		r.EndMs = d.End.UnixMilli()
	}
	for name, value := range d.Attributes {
		r.Attributes = append(r.Attributes, Attribute{name, value})
	}
	return r
}

// Showable reports whether a refused record survives a round trip through Document, and so can be shown as JSON.
func (r *Record) Showable() bool {
	const lastMs = 253402300799999 // the end of the year 9999
	whole := *r
	whole.Account = cmp.Or(r.Account, "-")
	whole.Resource = cmp.Or(r.Resource, "-")
	whole.Quantity = cmp.Or(r.Quantity, "-")
	whole.WorkClosed = false
	return checkText(&whole) == nil && len(r.Unit) <= MaxNameBytes && min(r.TimeMs, r.EndMs) >= 0 &&
		max(r.TimeMs, r.EndMs) <= lastMs
}
