// Package consistency keeps Headroom from working on streams and a database that disagree.
//
// Each store bears witness to the others. Every stream and the database name their deployment. The state stream and
// the database both hold how far each stream has been seen to reach, and each checkpoint names a mark that was put
// in the database before it. So whichever parts are lost or put back, one that is left shows it. Only all of them
// put back to one moment look sound, and then they are.
package consistency

import (
	"errors"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Fault is what is wrong with a part.
type Fault string

// The faults.
const (
	Missing Fault = "missing"
	// Older is a part that lacks what another has seen in it.
	Older Fault = "older"
	// Foreign is another deployment's part.
	Foreign Fault = "foreign"
	// WrongClock is a machine whose clock is far from that of NATS.
	WrongClock Fault = "clock"
	// Interrupted is a repair that stopped halfway.
	Interrupted Fault = "interrupted"
)

// Problem is a part that disagrees with the rest.
type Problem struct {
	Part  string `json:"part"`
	Fault Fault  `json:"fault"`
	// Detail follows Part in a sentence.
	Detail string `json:"detail"`
	// Family is set if the part is one stream, and Database if it is the database.
	Family   bus.Family `json:"family,omitempty"`
	Database bool       `json:"database,omitempty"`
}

func (p Problem) String() string { return p.Part + " " + p.Detail }

// Remedy says what to do about the problem.
func (p Problem) Remedy() string {
	const repair = "stop every service, and run headroom repair --backup FILE with the newest backup"
	switch {
	case p.Fault == WrongClock:
		return "Set the clock right, here or on the NATS servers. The services then go on by themselves."
	case p.Fault == Interrupted:
		return "Run headroom repair again, with the same backup."
	case p.Fault == Foreign && p.Database:
		return "Name this deployment's own database in --clickhouse. If that is lost, name an empty one, " + repair +
			"."
	case p.Fault == Foreign && p.Family != "":
		return "Put this deployment's own stream back. If that is lost, delete this one, " + repair + "."
	case p.Database:
		return "Check --clickhouse, or put the database's latest volume back. If that is lost, " + repair + "."
	}
	return "Check --nats, or put the streams' latest volume back. If that is lost, " + repair + "."
}

// ErrRefused matches every refusal of this package. None is the fault of an account or a request.
var ErrRefused = errors.New("refused until the stores are sound")

// DisagreementError is a refusal, with its reasons.
type DisagreementError struct{ Problems []Problem }

func (e *DisagreementError) Error() string {
	texts := make([]string, len(e.Problems))
	for i, problem := range e.Problems {
		texts[i] = problem.String()
	}
	return strings.Join(texts, "; ") + ": run headroom doctor"
}

func (*DisagreementError) Unwrap() error { return ErrRefused }

// refusal returns an error with the problems that pick keeps, or nil if there are none.
func refusal(problems []Problem, pick func(Problem) bool) error {
	var picked []Problem
	for _, problem := range problems {
		if pick(problem) {
			picked = append(picked, problem)
		}
	}
	if len(picked) == 0 {
		return nil
	}
	return &DisagreementError{picked}
}

// stopsQueries is true of every problem.
func stopsQueries(Problem) bool { return true }

// stopsWrites is false for the database's problems. Usage can wait in its stream for as long as those last.
func stopsWrites(p Problem) bool { return !p.Database }

// stopsIntake leaves out a wrong clock, which is only one process's problem.
func stopsIntake(p Problem) bool { return stopsWrites(p) && p.Fault != WrongClock }

// Repair is the record of a repair. It is kept until the operator finishes it, and until then nothing is billed.
type Repair struct {
	Time     time.Time `json:"time"`
	Problems []Problem `json:"problems"`
	// Resend is set if usage may have been lost: that which arrived since ResendFrom, or if that is absent, any.
	Resend     bool      `json:"resend"`
	ResendFrom time.Time `json:"resend_from,omitzero"`
	// Corrections lists those that were made in that time, and must be made again.
	Corrections []string `json:"corrections"`
	// Rebuilt is set once the stores agree again. The rest lets a repair that stopped before then go on.
	Rebuilt bool `json:"rebuilt"`
	// StateAfter and RowsAfter are the sequences after which documents and rows come from the backup.
	StateAfter uint64 `json:"state_after"`
	RowsAfter  uint64 `json:"rows_after"`
	// Through is the usage sequence at which the meters start again.
	Through uint64 `json:"through"`
}
