package collect

import (
	"bufio"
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

func (m *mapper) readLines(output io.Reader, now time.Time, yield func(*Reading) error) error {
	lines := bufio.NewScanner(output)
	lines.Buffer(nil, usage.MaxRecordBytes)
	for number := 1; lines.Scan(); number++ {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		reading, err := m.readLine(lines.Bytes(), now)
		if err == nil {
			err = yield(&reading)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("read its output: %w", err)
	}
	return nil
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
		return reading, fmt.Errorf("quantity: %w", err)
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
