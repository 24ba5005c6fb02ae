package protocols

import (
	"encoding/base64"
	"errors"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

// ErrMediaType reports a body in a format that is not supported.
var ErrMediaType = errors.New("unsupported Content-Type")

// CloudEvents reads a request in the structured, batch or binary mode. An event with no
// time gets nowMs. After an error, the caller must discard the records that were added.
// The records' strings point into body, which must therefore never be modified.
func (m *Mapper) CloudEvents(header http.Header, body []byte, nowMs int64, sink Sink) error {
	reader := eventReader{Mapper: m, nowMs: nowMs, sink: sink}
	text := unsafe.String(unsafe.SliceData(body), len(body)) //nolint:gosec // the body never changes
	text = strings.Trim(text, " \t\r\n\ufeff")
	kind, _, _ := mime.ParseMediaType(header.Get("Content-Type")) // an unreadable type counts as none
	structured := strings.HasPrefix(kind, "application/cloudevents")
	switch {
	case structured && !strings.HasSuffix(kind, "+json"):
		return fmt.Errorf("%w %s: events must be JSON", ErrMediaType, kind)
	case !structured && (header.Get("Ce-Specversion") != "" || header.Get("Ce-Id") != ""):
		reader.binary(header, text)
		return nil
	case strings.HasPrefix(text, "["):
		return jsonscan.Objects(text, reader.member, reader.structured)
	}
	if err := jsonscan.Members(text, reader.member); err != nil {
		return err
	}
	return reader.structured(jsonscan.Value{Kind: jsonscan.Object})
}

type event struct {
	version, id, source, kind, subject, time string
	data                                     jsonscan.Value
	// unreadable is why the data could not be parsed. It is an error only for a resource that reads the data.
	unreadable error
	// fault is why the event is invalid.
	fault error
}

type eventReader struct {
	*Mapper
	nowMs  int64
	sink   Sink
	index  int
	event  event
	record usage.Record
	// members holds the top-level members of the current event's data, so that it is scanned once for all paths.
	members []member
}

type member struct {
	name  string
	value jsonscan.Value
}

func (r *eventReader) refuse(e *event, reason error) {
	r.sink.Refuse(fmt.Sprintf("event %d (id %.64q)", r.index, e.id), reason)
}

func (e *event) attribute(name string) *string {
	switch name {
	case "specversion":
		return &e.version
	case "id":
		return &e.id
	case "source":
		return &e.source
	case "type":
		return &e.kind
	case "subject":
		return &e.subject
	case "time":
		return &e.time
	}
	return nil
}

func (r *eventReader) binary(header http.Header, body string) {
	var e event
	for _, name := range []string{"specversion", "id", "source", "type", "subject", "time"} {
		*e.attribute(name) = headerValue(header.Get("Ce-" + name))
	}
	if body != "" {
		e.data, e.unreadable = jsonscan.Parse(body)
	}
	r.meter(&e)
}

// headerValue undoes a header's quoting, and then one round of percent-encoding. Some
// SDKs apply neither, so a value that isn't validly quoted or encoded is taken as it is.
func headerValue(text string) string {
	text = unquote(text)
	decoded, err := url.PathUnescape(text)
	if err != nil {
		return text
	}
	return decoded
}

// unquote reads an HTTP quoted string, in which a backslash stands for the character after it.
func unquote(text string) string {
	if !strings.HasPrefix(text, `"`) {
		return text
	}
	var plain []byte
	for i := 1; i < len(text); i++ {
		switch {
		case text[i] == '"' && i == len(text)-1:
			return string(plain)
		case text[i] == '"':
			return text
		case text[i] == '\\' && i+1 < len(text):
			i++
		}
		plain = append(plain, text[i])
	}
	return text
}

// member stores one member of the structured event that is being read.
func (r *eventReader) member(name string, value jsonscan.Value) error {
	e := &r.event
	switch target := e.attribute(name); {
	case value.Kind == jsonscan.Null:
	case target != nil && value.Kind != jsonscan.String:
		e.fault = fmt.Errorf("%s must be a string", name)
	case target != nil:
		*target = value.Text
	case name == "data":
		e.data = value
	case name == "data_base64":
		var decoded []byte
		decoded, e.unreadable = base64.StdEncoding.DecodeString(value.Text)
		if e.unreadable == nil {
			e.data, e.unreadable = jsonscan.Parse(string(decoded))
		}
	}
	return nil
}

// structured finishes a structured event, after its last member.
func (r *eventReader) structured(whole jsonscan.Value) error {
	if whole.Kind != jsonscan.Object {
		r.event.fault = fmt.Errorf("an event must be an object, not %v", whole.Kind)
	}
	r.meter(&r.event)
	r.event = event{}
	r.index++
	return nil
}

func (e *event) check(nowMs int64) (timeMs int64, err error) {
	switch {
	case e.fault != nil:
		return 0, e.fault
	case e.version != "1.0":
		return 0, fmt.Errorf("specversion is %.16q, not 1.0", e.version)
	case e.id == "" || e.source == "" || e.kind == "":
		return 0, errors.New("id, source and type are all required")
	case e.time == "":
		return nowMs, nil
	}
	at, err := time.Parse(time.RFC3339Nano, e.time)
	if err != nil {
		at, err = time.Parse(time.RFC3339Nano, strings.ToUpper(e.time))
	}
	if err != nil {
		return 0, fmt.Errorf("time %.40q is not RFC 3339", e.time)
	}
	return at.UnixMilli(), nil
}

func (r *eventReader) meter(e *event) {
	timeMs, err := e.check(r.nowMs)
	resources := r.events[e.kind]
	switch {
	case err != nil:
	case len(resources) == 0:
		r.sink.Unmapped(1)
		return
	case e.subject == "":
		err = errors.New("subject, which names the account, is missing")
	case e.data.Kind == jsonscan.Object:
		r.members = r.members[:0]
		err = jsonscan.Members(e.data.Text, func(name string, value jsonscan.Value) error {
			r.members = append(r.members, member{name, value})
			return nil
		})
	}
	if err != nil {
		r.refuse(e, err)
		return
	}
	for _, resource := range resources {
		r.record = usage.Record{
			TimeMs:     timeMs,
			Account:    e.subject,
			Resource:   resource.Name,
			ID:         e.id,
			Source:     e.source,
			Attributes: r.record.Attributes[:0],
		}
		err = r.fill(e, resource.Event)
		if err == nil {
			err = r.sink.Add(&r.record)
		}
		if err != nil {
			r.refuse(e, fmt.Errorf("%s: %w", resource.Name, err))
		}
	}
}

func (r *eventReader) fill(e *event, mapping *catalog.EventMapping) error {
	if e.unreadable != nil && (mapping.Value != nil || len(mapping.Attributes) > 0) {
		return fmt.Errorf("the data is not JSON: %w", e.unreadable)
	}
	r.record.Quantity = "1"
	if mapping.Value != nil {
		value := r.find(e, mapping.Value)
		if value.Kind != jsonscan.Number && value.Kind != jsonscan.String {
			return fmt.Errorf("the data has no number at %s",
				strings.Join(append([]string{"$"}, mapping.Value...), "."))
		}
		r.record.Quantity = strings.TrimSpace(value.Text)
	}
	for name, path := range mapping.Attributes {
		if value := r.find(e, path); value.Kind != jsonscan.Null {
			assign(&r.record, name, value.Text)
		}
	}
	return nil
}

// find returns the value at a path in an event's data, or null. If a name is repeated, the last one wins.
func (r *eventReader) find(e *event, path catalog.Path) jsonscan.Value {
	value := e.data
	for depth, step := range path {
		within := value
		value = jsonscan.Value{}
		// The whole of the data has been checked, so scanning a part can't fail.
		switch {
		case within.Kind == jsonscan.Object && depth == 0:
			for i := range r.members {
				if r.members[i].name == step {
					value = r.members[i].value
				}
			}
		case within.Kind == jsonscan.Object:
			value = memberOf(within, step)
		case within.Kind == jsonscan.Array:
			value = elementOf(within, step)
		}
	}
	return value
}

func memberOf(object jsonscan.Value, wanted string) (found jsonscan.Value) {
	_ = jsonscan.Members(object.Text, func(name string, value jsonscan.Value) error {
		if name == wanted {
			found = value
		}
		return nil
	})
	return found
}

func elementOf(array jsonscan.Value, wanted string) (found jsonscan.Value) {
	index := 0
	_ = jsonscan.Elements(array.Text, func(value jsonscan.Value) error {
		if strconv.Itoa(index) == wanted {
			found = value
		}
		index++
		return nil
	})
	return found
}
