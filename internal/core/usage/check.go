package usage

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// MaxAheadMs is how far ahead of the server's clock a record's time may be.
const MaxAheadMs = timeline.Hour

// lastTimeMs is 2200-01-01. It leaves room before timeline.Forever for any hold or cycle.
const lastTimeMs int64 = 7258118400000

// ErrUnknownResource matches the refusal of a record for an unknown resource or unit, which a newer catalog may accept.
var ErrUnknownResource = errors.New("not in the catalog")

// catalogError matches ErrUnknownResource, but keeps its own message.
type catalogError struct{ error }

func (catalogError) Is(target error) bool { return target == ErrUnknownResource }

// Checker decides which records are acceptable. It is not safe for concurrent use.
type Checker struct {
	Catalog *catalog.Catalog
	// NowMs is when the records reached a server. If it is 0, times in the future are accepted.
	NowMs int64

	last *catalog.Resource
}

// Resource returns the catalog's resource of that name.
func (c *Checker) Resource(name string) (*catalog.Resource, error) {
	if c.last == nil || c.last.Name != name {
		resource, err := c.Catalog.Resource(name)
		if err != nil {
			return nil, catalogError{err}
		}
		c.last = resource
	}
	return c.last, nil
}

// Check returns a record's quantity in its resource's unit, or why the record is refused.
// It clamps the record's end to timeline.Forever.
func (c *Checker) Check(r *Record) (exact.Quantity, error) {
	if err := checkText(r); err != nil {
		return exact.Quantity{}, err
	}
	if err := c.checkTimes(r); err != nil {
		return exact.Quantity{}, err
	}
	resource, err := c.Resource(r.Resource)
	if err != nil {
		return exact.Quantity{}, err
	}
	if resource.Kind == catalog.Work {
		return exact.Quantity{}, fmt.Errorf("resource %q is computed from units of work, and takes no records",
			r.Resource)
	}
	value, err := resource.Convert(r.Quantity, r.Unit)
	switch {
	case err != nil && r.Unit != "":
		return value, catalogError{err}
	case err != nil:
		return value, err
	case value.Sign() < 0 && resource.Kind != catalog.Amount:
		return value, fmt.Errorf("quantity %s is negative, and %q is a %s", r.Quantity, r.Resource, resource.Kind)
	case r.ID == "" && resource.Kind == catalog.Amount:
		return value, fmt.Errorf("id is missing: %q is an amount, so a retry could count twice without one", r.Resource)
	}
	return value, nil
}

func (c *Checker) checkTimes(r *Record) error {
	r.EndMs = min(r.EndMs, timeline.Forever)
	switch {
	case r.TimeMs < 0 || r.TimeMs >= lastTimeMs:
		return fmt.Errorf("time %s is outside the years 1970 to 2199", show(r.TimeMs))
	case c.NowMs != 0 && r.TimeMs > c.NowMs+MaxAheadMs:
		return fmt.Errorf("time %s is over an hour ahead of the server's clock", show(r.TimeMs))
	case r.EndMs != 0 && r.EndMs < r.TimeMs:
		return fmt.Errorf("end %s is before time %s", show(r.EndMs), show(r.TimeMs))
	}
	return nil
}

func show(atMs int64) string { return timeline.Time(atMs).Format(time.RFC3339Nano) }

var nameFields = [...]string{"account", "resource", "quantity", "cloud", "user", "instance", "id", "source", "work"}

func checkText(r *Record) error {
	const required = 3
	size := 0
	values := [...]string{r.Account, r.Resource, r.Quantity, r.Cloud, r.User, r.Instance, r.ID, r.Source, r.Work}
	for i, value := range values {
		size += len(value)
		switch {
		case value == "":
			if i < required {
				return fmt.Errorf("%s is missing", nameFields[i])
			}
		case len(value) > MaxNameBytes:
			return fmt.Errorf("%s is longer than %d bytes", nameFields[i], MaxNameBytes)
		case !utf8.ValidString(value):
			return fmt.Errorf("%s %q is not valid UTF-8", nameFields[i], value)
		}
	}
	if r.WorkClosed && r.Work == "" {
		return errors.New("work_closed is set, but work is missing")
	}
	if len(r.Attributes) > MaxAttributes {
		return fmt.Errorf("more than %d attributes", MaxAttributes)
	}
	for _, a := range r.Attributes {
		if len(a.Name) > MaxNameBytes || len(a.Value) > MaxAttributeBytes {
			return fmt.Errorf("attribute %.40q has a name over %d bytes or a value over %d",
				a.Name, MaxNameBytes, MaxAttributeBytes)
		}
		if !utf8.ValidString(a.Name) || !utf8.ValidString(a.Value) {
			return fmt.Errorf("attribute %.40q is not valid UTF-8", a.Name)
		}
		size += len(a.Name) + len(a.Value)
	}
	if size > MaxRecordBytes {
		return fmt.Errorf("the record is larger than %d bytes", MaxRecordBytes)
	}
	return nil
}

// Digest identifies a record for deduplication. It is the first 128 bits of a SHA-256.
type Digest struct{ Low, High uint64 }

// Digest hashes a record's account, resource, cloud, source and id.
func (r *Record) Digest() Digest {
	var buffer [256]byte
	key := buffer[:0]
	for _, part := range [...]string{r.Account, r.Resource, r.Cloud, r.Source, r.ID} {
		key = append(binary.AppendUvarint(key, uint64(len(part))), part...)
	}
	sum := sha256.Sum256(key)
	return Digest{binary.LittleEndian.Uint64(sum[:]), binary.LittleEndian.Uint64(sum[8:])}
}
