package files

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
)

// census looks at every row of a file for what no single row shows.
type census struct {
	basis costBasis
	// currency is the first billing currency, and mixed is set if there is another.
	currency string
	mixed    bool

	// sought lists the flags' dotted names that no row has had so far, and found the others.
	sought  []lookup
	found   []string
	samples samples

	steps, jobs int

	seed maphash.Seed
	// previous is the last row's hash, without and with its unnested columns.
	previous [2]uint64
}

func (c *census) observe(raw *rawRow) error {
	if raw.err != nil {
		return nil //nolint:nilerr // The next pass refuses this row.
	}
	l := raw.layout
	if err := l.checkBasis(c.basis); err != nil && l.fits() {
		return err
	}
	c.observeLookups(raw)
	if l.jobs != nil && l.jobs.isStep(raw.cells) {
		c.steps++
	} else {
		c.jobs++
	}
	if l.export == nil {
		return nil
	}
	if written := l.export.currency.read(raw.cells); !written.isPlaceholderOrNaN() {
		c.mixed = c.mixed || c.currency != "" && c.currency != written.text
		c.currency = cmp.Or(c.currency, written.text)
	}
	if len(l.export.unnested) > 0 && l.measures[0].isCost {
		return c.checkUnnested(raw)
	}
	return nil
}

func (c *census) observeLookups(raw *rawRow) {
	for _, wanted := range raw.layout.lookups {
		if slices.Contains(c.found, wanted.header) {
			continue
		}
		c.sought = slices.DeleteFunc(c.sought, func(other lookup) bool { return other.header == wanted.header })
		if wanted.from.derive(raw.cells) != (cell{}) {
			c.found = append(c.found, wanted.header)
		} else {
			c.sought = append(c.sought, wanted)
		}
	}
	if len(c.sought) > 0 {
		c.samples.add(raw.layout, raw.cells)
	}
}

// checkUnnested refuses the result of a join, which has a row's cost once for each of its credits or labels.
func (c *census) checkUnnested(raw *rawRow) error {
	if c.seed == (maphash.Seed{}) {
		c.seed = maphash.MakeSeed()
	}
	var hashes [2]uint64
	for column, value := range raw.cells {
		part := 0
		if slices.Contains(raw.layout.export.unnested, column) {
			part = 1
		}
		hashes[part] = hashes[part]*31 + maphash.String(c.seed, value.text)
	}
	previous := c.previous
	c.previous = hashes
	if hashes[0] == previous[0] && hashes[1] != previous[1] {
		return errorAt(raw.line, "this row repeats the cost of the one above, for another credit or label; "+
			"export the table as JSON or Parquet, or with TO_JSON_STRING instead of UNNEST")
	}
	return nil
}

// conclude fails if a flag names something that no row has, unless that is to be expected. Then it returns a notice.
func (c *census) conclude() (notices []string, err error) {
	if c.steps > 0 && c.jobs == 0 {
		return nil, errors.New("every JobID has a dot, as a step's does, and only whole jobs are counted")
	}
	var errs []error
	for _, wanted := range c.sought {
		fault := c.samples.absence(wanted.header)
		switch {
		case wanted.optional:
			notices = append(notices, fault)
		case wanted.isTag:
			errs = append(errs, fmt.Errorf("%s; if no row is meant to have it, use --fallback-account", fault))
		default:
			errs = append(errs, errors.New(fault))
		}
	}
	return notices, errors.Join(errs...)
}
