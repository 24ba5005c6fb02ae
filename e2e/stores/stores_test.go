package stores_test

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 1, "how many seeds to run, each on a new server")
	faults    = flag.Int("faults", 0, "how many random faults each seed has; 0 for the worst few")
)

func TestMain(m *testing.M) { harness.Main(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// part is something in a data directory that can be lost, or put back from a snapshot.
type part struct {
	path string
	// named is what a refusal must mention.
	named string
}

func stream(family bus.Family) part {
	return part{"nats/jetstream/HEADROOM/streams/" + family.Stream(), family.Stream()}
}

var (
	database = part{"clickhouse", "database headroom"}
	allNATS  = part{"nats", "stream"}
	parts    = []part{
		database, database, allNATS, stream(bus.Usage), stream(bus.State), stream(bus.Invoices), stream(bus.Admin),
		stream(bus.Accounts),
	}
)

type fault struct {
	part
	lost bool
}

// Each fault must be refused with its cause, and the recovery that the commands describe must give exact invoices.
func TestDamagedStoresAreRefusedAndRepaired(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed-", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			history := []fault{{stream(bus.Usage), false}, {database, true}, {allNATS, false}}
			if *faults > 0 {
				history = nil
			}
			for range *faults {
				history = append(history, fault{parts[random.IntN(len(parts))], random.IntN(2) == 0})
			}
			s := newSite(t, random)
			for _, f := range history {
				t.Logf("%s, lost: %t", f.path, f.lost)
				s.suffer(f)
			}
		})
	}
}

func (s *site) suffer(f fault) {
	t := s.t
	// The snapshot is older than the backup, or newer.
	snapshot := t.TempDir()
	steps := []func(){func() { s.Run("backup", s.backup) }, func() { s.snapshot(f.part, snapshot) }}
	s.random.Shuffle(len(steps), func(i, j int) { steps[i], steps[j] = steps[j], steps[i] })
	for _, step := range steps {
		s.send()
		step()
	}
	s.work()
	s.stop(f.part == stream(bus.Admin))

	path := filepath.Join(s.Dir, f.path)
	must(0, os.RemoveAll(path))
	if !f.lost {
		must(0, os.CopyFS(path, os.DirFS(snapshot)))
	}
	s.expectRefusal(f.part)
	if doctor := s.Command("doctor", "--data", s.Dir); doctor.Wait() != 1 ||
		!strings.Contains(doctor.Stdout(), f.named) || !strings.Contains(doctor.Stdout(), "headroom repair") {
		t.Fatalf("the doctor says:\n%s%s", doctor.Stdout(), doctor.Stderr())
	}
	s.recover()
	s.checkInvoices()
}

// snapshot copies a part as a disk's snapshot would: at any moment, with the processes frozen.
func (s *site) snapshot(p part, to string) {
	pids := append(s.Children(), s.Pid())
	for _, pid := range pids {
		must(0, syscall.Kill(pid, syscall.SIGSTOP))
	}
	// A file may still come or go while the processes come to a halt.
	harness.Eventually(s.t, func() error {
		return errors.Join(os.RemoveAll(to), os.CopyFS(to, os.DirFS(filepath.Join(s.Dir, p.path))))
	})
	for _, pid := range pids {
		must(0, syscall.Kill(pid, syscall.SIGCONT))
	}
}

// stop kills the server, or sometimes lets it drain. Only that, or a few seconds, has every stream's last event noted.
func (s *site) stop(drain bool) {
	engine := s.Children()
	if drain || s.random.IntN(3) == 0 {
		s.Signal(syscall.SIGTERM)
		s.Succeed()
	}
	s.Kill()
	harness.Eventually(s.t, func() error {
		if slices.ContainsFunc(engine, harness.Running) {
			return errors.New("ClickHouse is still running")
		}
		return nil
	})
}

// expectRefusal starts the server. With a damaged stream it must exit. With a damaged database it must take usage.
func (s *site) expectRefusal(p part) {
	s.Launch()
	if p != database {
		if s.Wait() != 1 || !strings.Contains(s.Stderr(), p.named) || !strings.Contains(s.Stderr(), "headroom doctor") {
			s.t.Fatalf("the server wrote:\n%s", s.Stderr())
		}
		return
	}
	harness.Eventually(s.t, func() error {
		answer, err := s.Try(http.MethodGet, "/readyz", "", "")
		if err == nil && !strings.Contains(answer.Body, p.named) {
			s.t.Fatalf("readiness is %s", answer.Body)
		}
		return err
	})
	s.send()
	if closing := s.Command("invoices", "close", "--adjust"); closing.Wait() != 1 ||
		!strings.Contains(closing.Stderr(), p.named) {
		s.t.Fatalf("a close gave:\n%s%s", closing.Stdout(), closing.Stderr())
	}
	s.stop(false)
}

// recover does what repair says, and nothing more.
func (s *site) recover() {
	repair := harness.Decode[consistency.Repair](s.t, s.Run("repair", "--data", s.Dir, "--backup", s.backup, "--json"))
	s.Restart()
	if closing := s.Command("invoices", "close", "--adjust"); closing.Wait() != 1 ||
		!strings.Contains(closing.Stderr(), "repair finish") {
		s.t.Fatalf("before the repair was finished, a close gave:\n%s%s", closing.Stdout(), closing.Stderr())
	}
	s.reviseAccount()
	for _, sent := range s.batches {
		if repair.Resend && !sent.acknowledged.Before(repair.ResendFrom) {
			s.post(sent)
		}
	}
	for _, void := range s.voids {
		// The list can't have a correction that was lost with the state stream.
		lostWithState := repair.Resend && void.time.After(repair.ResendFrom)
		if slices.Contains(repair.Corrections, void.correction) || lostWithState {
			again := s.Command("records", "void", void.account, void.id, "--reason", "again")
			if again.Wait() != 0 && !strings.Contains(again.Stderr(), "already voided") {
				s.t.Fatal(again.Stderr())
			}
		}
	}
	s.Run("repair", "finish")
}
