package aggregate

import (
	"encoding/binary"
	"errors"
	"math/bits"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
)

// BlockMs is the length of a block, the unit in which step sums are stored and
// computed again. Every resolution divides it, and every local day starts on one.
const BlockMs = 15 * timeline.Minute

// ErrDamaged reports a packed block that can't be read.
var ErrDamaged = errors.New("stored step sums are damaged")

// PackSteps appends the part of steps that is in the block at startMs.
//
// The format is a count of runs, then for each the steps skipped before it and
// the steps in it (all varints), a byte of twice the value's length plus its
// sign, and the value's size, least significant byte first.
func PackSteps(packed []byte, steps timeline.Steps, startMs, stepMs int64) []byte {
	block := timeline.Span{Start: startMs, End: startMs + BlockMs}
	runs := steps.Overlapping(block)
	packed = binary.AppendUvarint(packed, uint64(len(runs)))
	for _, run := range runs {
		span := run.Clip(block)
		packed = binary.AppendUvarint(packed, uint64((span.Start-startMs)/stepMs))
		packed = binary.AppendUvarint(packed, uint64(span.Length()/stepMs))
		startMs = span.End

		var raw [32]byte
		length := 0
		for i, word := range run.Value.Abs() {
			binary.LittleEndian.PutUint64(raw[8*i:], word)
			if word != 0 {
				length = 8*i + (bits.Len64(word)+7)/8
			}
		}
		head := byte(2 * length)
		if run.Value.Sign() < 0 {
			head++
		}
		packed = append(append(packed, head), raw[:length]...)
	}
	return packed
}

// UnpackSteps appends to steps the runs of a packed block that fall in span.
func UnpackSteps(
	steps timeline.Steps,
	packed []byte,
	startMs, stepMs int64,
	span timeline.Span,
) (timeline.Steps, error) {
	reader := unpacker{rest: packed}
	return reader.steps(steps, startMs, stepMs, span), reader.err
}

// PackParts appends, for each group of a cloud and a user with usage in the
// block at startMs, the two names (each after its length) and PackSteps.
func PackParts(packed []byte, groups []timeline.Group, startMs, stepMs int64) []byte {
	for _, group := range groups {
		if len(group.Steps.Overlapping(timeline.Span{Start: startMs, End: startMs + BlockMs})) == 0 {
			continue
		}
		for _, name := range group.Values {
			packed = append(binary.AppendUvarint(packed, uint64(len(name))), name...)
		}
		packed = PackSteps(packed, group.Steps, startMs, stepMs)
	}
	return packed
}

// Parts gathers packed blocks, in time order, into groups by cloud and user.
type Parts struct {
	index  map[string]int
	groups []timeline.Group
}

// Unpack adds the runs of a block from PackParts that fall in span.
func (p *Parts) Unpack(packed []byte, startMs, stepMs int64, span timeline.Span) error {
	reader := unpacker{rest: packed}
	for len(reader.rest) > 0 {
		before := reader.rest
		cloud := reader.take(reader.number())
		user := reader.take(reader.number())
		key := before[:len(before)-len(reader.rest)]
		at, known := p.index[string(key)]
		if !known {
			if p.index == nil {
				p.index = map[string]int{}
			}
			at = len(p.groups)
			p.index[string(key)] = at
			p.groups = append(p.groups, timeline.Group{Values: []string{string(cloud), string(user)}})
		}
		p.groups[at].Steps = reader.steps(p.groups[at].Steps, startMs, stepMs, span)
	}
	return reader.err
}

// Groups returns what was gathered, unsorted and with any empty groups.
func (p *Parts) Groups() []timeline.Group { return p.groups }

type unpacker struct {
	rest []byte
	err  error
}

func (u *unpacker) fail() { u.rest, u.err = nil, ErrDamaged }

func (u *unpacker) number() uint64 {
	value, length := binary.Uvarint(u.rest)
	if length <= 0 {
		u.fail()
		return 0
	}
	u.rest = u.rest[length:]
	return value
}

func (u *unpacker) take(length uint64) []byte {
	if length > uint64(len(u.rest)) {
		u.fail()
		return nil
	}
	taken := u.rest[:length]
	u.rest = u.rest[length:]
	return taken
}

func (u *unpacker) steps(steps timeline.Steps, atMs, stepMs int64, span timeline.Span) timeline.Steps {
	for runs := u.number(); runs > 0 && u.err == nil; runs-- {
		var run timeline.Span
		run.Start = atMs + int64(u.number())*stepMs
		run.End = run.Start + int64(u.number())*stepMs
		atMs = run.End

		head := u.number()
		var raw [32]byte
		if head/2 > uint64(len(raw)) {
			u.fail()
		}
		copy(raw[:], u.take(head/2))
		var value exact.Int
		for i := range value {
			value[i] = binary.LittleEndian.Uint64(raw[8*i:])
		}
		if head%2 == 1 {
			value = value.Neg()
		}
		steps = steps.Append(run.Clip(span), value)
	}
	return steps
}
