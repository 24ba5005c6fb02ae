package collect

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/services/agent/internal/child"
)

// printed is a line of a command's output.
type printed struct {
	usage.Document
	Quantity json.Number `json:"quantity"`
	Kind     Kind        `json:"kind"`
}

func (m *mapper) runCommand(ctx context.Context, yield func(*Reading) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	program := child.Command(ctx, m.config.Run)
	stderr := &child.Tail{}
	output, input := io.Pipe()
	program.Stdout = input
	program.Stderr = stderr
	ended := make(chan error, 1)
	go func() {
		err := program.Run()
		ended <- errors.Join(err, input.Close())
	}()
	err := m.readLines(output, time.Now(), yield)
	if err != nil {
		cancel()
	}
	_ = output.Close() // closing a pipe never fails
	if failure := <-ended; err == nil && failure != nil {
		err = fmt.Errorf("%w: %s", cmp.Or(ctx.Err(), failure), stderr)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", m.config.Run[0], err)
	}
	return nil
}

// readLines reads on after a line that is wrong, since the command may never print the later ones again.
func (m *mapper) readLines(output io.Reader, now time.Time, yield func(*Reading) error) error {
	lines := newLineReader(output, usage.MaxRecordBytes)
	var faults lineFaults
	for lines.next() {
		if lines.fault == nil && len(lines.text) == 0 {
			continue
		}
		reading := Reading{Fault: lines.fault}
		if reading.Fault == nil {
			reading = m.readingOf(lines.text, now)
		}
		reading.Fault = faults.note(lines.number, reading.Fault)
		if faults.hopeless() {
			return faults.first
		}
		if err := yield(&reading); err != nil {
			return fmt.Errorf("line %d: %w", lines.number, err)
		}
	}
	if lines.err != nil {
		return fmt.Errorf("read its output: %w", lines.err)
	}
	return faults.unlessAnyRead()
}

func (m *mapper) readingOf(line []byte, now time.Time) Reading {
	reading, err := m.readLine(line, now)
	if err != nil {
		return Reading{Fault: err}
	}
	return reading
}

func (m *mapper) readLine(line []byte, now time.Time) (reading Reading, err error) {
	var p printed
	decoder := json.NewDecoder(bytes.NewReader(line))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&p); err != nil {
		return reading, fmt.Errorf("decode the line: %w", err)
	}
	if len(bytes.TrimSpace(line[decoder.InputOffset():])) > 0 {
		return reading, errors.New("a line holds one record")
	}
	reading.Value, err = exact.ParseQuantity(p.Quantity.String())
	if err != nil {
		reading.Fault = fmt.Errorf("quantity: %w", err)
	}
	reading.Kind = cmp.Or(p.Kind, Level)
	switch {
	case p.ID != "" || p.Work != "" || !p.Time.IsZero() || !p.End.IsZero():
		reading.Kind = Verbatim
		p.Time = cmp.Or(p.Time, now)
		p.Document.Quantity = p.Quantity.String()
	case reading.Kind != Level && reading.Kind != Counter && reading.Kind != Rate:
		return reading, fmt.Errorf("kind %.40q is not level, counter or rate; an amount has an id instead", p.Kind)
	}
	var own usage.Record
	m.setOwner(&own, &sample{})
	reading.Record = p.Record()
	r := &reading.Record
	r.Account = cmp.Or(r.Account, own.Account)
	r.User = cmp.Or(r.User, own.User)
	r.Instance = cmp.Or(r.Instance, own.Instance)
	for _, attribute := range own.Attributes {
		if _, given := p.Attributes[attribute.Name]; !given {
			r.Attributes = append(r.Attributes, attribute)
		}
	}
	slices.SortFunc(r.Attributes, func(a, b usage.Attribute) int { return cmp.Compare(a.Name, b.Name) })
	if r.Account == "" || r.Resource == "" {
		return reading, errors.New("account and resource are needed")
	}
	return reading, nil
}
