// Package starter writes a first, commented catalog, which fits a usage file if one is given.
package starter

import (
	"cmp"
	_ "embed"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"text/template"
	"time"

	"github.com/bojanz/currency"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

const maxResources = 1000

// Survey collects the resources and dates of some records, to write a catalog for them. The zero value is empty.
type Survey struct {
	resources map[string]*resource
	firstMs   int64
	samples   sampleTimes
}

// Empty reports whether no record has been added.
func (s *Survey) Empty() bool { return s.resources == nil }

// Kind returns the present guess at a resource's kind.
func (s *Survey) Kind(name string) catalog.Kind {
	if r := s.resources[name]; r != nil {
		return r.Kind
	}
	return kindByName(name)
}

func kindByName(name string) catalog.Kind {
	switch {
	case strings.HasSuffix(name, "_total"): // Prometheus names its counters so.
		return catalog.Counter
	case levelName.MatchString(name):
		return catalog.Level
	}
	return catalog.Amount
}

type resource struct {
	Name, Unit string
	Kind       catalog.Kind
	// Why is the evidence for Kind.
	Why string
	// Hold is empty for the default.
	Hold string
}

var levelName = regexp.MustCompile(
	`(?i)cpu|core|gpu|mem|\bram\b|instance|machine|node|\bvms?\b|storage|disk|seat|replica|\bpods?\b|bandwidth`)

// Add takes a record into account.
func (s *Survey) Add(record *usage.Record) error {
	if s.resources == nil {
		s.resources = map[string]*resource{}
		s.firstMs = record.TimeMs
	}
	s.firstMs = min(s.firstMs, record.TimeMs)
	r := s.resources[record.Resource]
	if r == nil {
		if len(s.resources) == maxResources {
			return fmt.Errorf("there are more than %d resources: is the resource column the right one?", maxResources)
		}
		r = &resource{Name: strings.Clone(record.Resource), Kind: kindByName(record.Resource), Why: "a guess"}
		if r.Kind != catalog.Amount {
			r.Why = "a guess, from its name"
		}
		s.resources[r.Name] = r
	}
	if r.Unit == "" {
		r.Unit = strings.Clone(record.Unit)
	}
	const negative = "it has negative records"
	switch {
	case strings.HasPrefix(record.Quantity, "-"):
		r.Kind = catalog.Amount
		r.Why = negative
	case currency.IsValid(cmp.Or(r.Unit, "-")):
		r.Kind = catalog.Amount
		r.Why = "it is money"
	case record.EndMs != 0 && r.Why != negative:
		r.Kind = catalog.Level
		r.Why = "a guess, as its records have an end"
	}
	if r.Kind == catalog.Level && record.EndMs == 0 {
		s.samples.add(record)
	}
	return nil
}

//go:embed catalog.yaml.tmpl
var text string

var plainName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]*$`)

var layout = template.Must(template.New("catalog").Funcs(template.FuncMap{"name": func(name string) (string, error) {
	if plainName.MatchString(name) && !strings.EqualFold(name, "null") {
		return name, nil
	}
	quoted, err := json.Marshal(name)
	return string(quoted), err
}}).Parse(text))

// Catalog returns the file. With no record seen it has two resources as examples, and starts in the month of now.
func (s *Survey) Catalog(now time.Time) (string, error) {
	fill := struct {
		Currency, Start string
		Resources       []*resource
		// Level is a level to show a limit and an alert on, if there is one.
		Level *resource
	}{Currency: "USD", Resources: []*resource{
		{Name: "vcpu", Unit: "vCPU", Kind: catalog.Level}, {Name: "requests", Unit: "request", Kind: catalog.Amount},
	}}
	if s.resources != nil {
		now = timeline.Time(s.firstMs)
		fill.Resources = nil
	}
	for _, name := range slices.Sorted(maps.Keys(s.resources)) {
		fill.Resources = append(fill.Resources, s.resources[name])
	}
	holds := s.samples.holdsMs()
	for _, r := range fill.Resources {
		r.Hold = ""
		if holdMs := holds[r.Name]; holdMs > 0 && r.Kind == catalog.Level {
			r.Hold = calendar.FormatDuration(holdMs)
		}
		r.Unit = cmp.Or(r.Unit, "unit")
		if currency.IsValid(r.Unit) {
			fill.Currency = r.Unit
		}
		if fill.Level == nil && r.Kind == catalog.Level {
			fill.Level = r
		}
	}
	fill.Start = now.UTC().Format("2006-01") + "-01"
	var file strings.Builder
	err := layout.Execute(&file, fill)
	return file.String(), err
}
