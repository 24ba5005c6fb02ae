// Package doctor says what is wrong with a deployment's stores and servers, and what to do about it.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/platform/terms"
)

// Level is how much a finding matters.
type Level string

// The levels.
const (
	OK Level = "ok"
	// Warning is a risk, or something that could not be checked.
	Warning Level = "warning"
	// Problem stops Headroom, or can lose usage.
	Problem Level = "problem"
)

// Check is the outcome of looking at one thing.
type Check struct {
	Part    string `json:"part"`
	Level   Level  `json:"level" enum:"ok,warning,problem"`
	Message string `json:"message"`
	Remedy  string `json:"remedy,omitempty"`
}

// Diagnosis is every check of a deployment.
type Diagnosis struct {
	Checks []Check `json:"checks"`
	// Problems counts the checks of that level.
	Problems int `json:"problems"`
}

func (d *Diagnosis) note(level Level, part, message, remedy string) {
	d.Checks = append(d.Checks, Check{part, level, message, remedy})
	if level == Problem {
		d.Problems++
	}
}

// judge notes a check that is OK if good, and otherwise has a level and a remedy.
func (d *Diagnosis) judge(good bool, level Level, part, message, remedy string) {
	if good {
		d.note(OK, part, message, "")
	} else {
		d.note(level, part, message, remedy)
	}
}

// Doctor examines one deployment.
type Doctor struct {
	Bus   *bus.Bus
	Store *store.Store
	Guard *consistency.Guard
	Terms *terms.Registry
	// System, if set, is a connection to the system account of NATS. Only that can ask about syncing.
	System *nats.Conn
}

// Examine makes every check, and changes nothing.
func (doc *Doctor) Examine(ctx context.Context) Diagnosis {
	var d Diagnosis
	found, err := doc.Guard.Inspect(ctx)
	if err != nil {
		d.note(Problem, "NATS", err.Error(), "Bring a majority of its servers up.")
		return d
	}
	doc.examineStores(ctx, &d, found)
	doc.examineNATS(ctx, &d, found)
	doc.examineClickHouse(ctx, &d)
	return d
}

func (doc *Doctor) examineStores(ctx context.Context, d *Diagnosis, found *consistency.Observation) {
	const part = "stores"
	if len(found.Streams) == 0 && errors.Is(found.DatabaseErr, store.ErrNoDatabase) {
		d.note(Warning, part, "there are no streams and no database yet",
			"The first start creates them. If there should be some, check --nats and --clickhouse.")
		return
	}
	for _, problem := range found.Problems {
		d.note(Problem, part, problem.String(), problem.Remedy())
	}
	if repair := found.Repair.Data; repair.Rebuilt {
		d.note(Problem, part, "nothing is billed, because a repair is not finished", strings.Join(Steps(repair), " "))
	}
	if len(found.Problems) > 0 {
		return
	}
	if found.DatabaseErr != nil {
		d.note(Warning, part, "the streams agree, but could not be compared with the database", "")
		return
	}
	d.note(OK, part, "the streams and the database agree", "")

	// A part that was detached or deleted by hand leaves every mark as it was. Only a count shows it.
	current, err := doc.Terms.Refresh(ctx)
	if err != nil {
		d.note(Problem, part, err.Error(), "")
		return
	}
	pruned, inEffect, superseded := current.Pruned()
	stored, err := doc.Store.CountStored(ctx, pruned, store.Latest)
	if err != nil {
		d.note(Problem, part, err.Error(), "")
		return
	}
	stored += inEffect + superseded
	d.judge(stored >= found.Counts().Stored(), Problem, part,
		fmt.Sprintf("the database accounts for %d records, and the meters stored %d", stored, found.Counts().Stored()),
		"Attach any detached parts. If they are lost, name an empty database, and run headroom repair --backup FILE.")
}

// Steps lists what the operator must still do after a repair.
func Steps(repair consistency.Repair) []string {
	var steps []string
	switch {
	case repair.Resend && repair.ResendFrom.IsZero():
		steps = append(steps, "Send all usage again. Repeats are harmless.")
	case repair.Resend:
		steps = append(steps, "Send again all usage that was sent since "+repair.ResendFrom.Format(time.RFC3339)+
			". Repeats are harmless.")
	}
	if len(repair.Corrections) > 0 {
		steps = append(steps, "Then make these corrections again, in this order, unless they still show: "+
			strings.Join(repair.Corrections, ", ")+".")
	}
	lost := func(family bus.Family) bool {
		return slices.ContainsFunc(repair.Problems, func(p consistency.Problem) bool {
			return p.Family == family || p.Family == "" && !p.Database
		})
	}
	if lost(bus.State) {
		steps = append(steps, "Apply again, in order, each catalog that headroom catalog lacks. "+
			"Check the tokens, since one may be missing or no longer revoked, and the leases and corrections.")
	}
	if lost(bus.Accounts) {
		steps = append(steps, "Make again, in order, each change to an account that headroom accounts history lacks.")
	}
	if lost(bus.Invoices) {
		steps = append(steps, "Invoices that were lost will be issued again under the same numbers: "+
			"check them against the system downstream.")
	}
	return append(steps, "Run headroom repair finish, which audits the invoices and lets billing go on.")
}
