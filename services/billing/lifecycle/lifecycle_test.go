package lifecycle

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/internal/embedded/chtest"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the seed of the first history")
	histories = flag.Uint64("histories", 6, "how many histories to play")
	shrinking = flag.Duration("shrink", time.Minute, "how long to spend on shrinking a history that fails")
)

func TestMain(m *testing.M) { chtest.Main(m) }

// operation is something that an operator can do. It draws its details from the world's random numbers.
type operation struct {
	weight int
	play   func(*world)
	topics topic
}

// topic is a set of concerns. Most faults need several operations of one concern in a row, which an even
// mix seldom gives. So each history has a topic, whose operations are topicFactor times as likely.
type topic int

const (
	onCredit topic = 1 << iota
	onCorrections
	onResources
	onRetention
	onSubscription
	onMoney
	// topicCount has one more, for the even mix.
	topicCount  = 7
	topicFactor = 5
)

var operations = []operation{
	{12, (*world).send, 0},
	{3, (*world).sendMisdated, onCorrections | onResources},
	{4, (*world).sendAgain, onCorrections},
	{6, (*world).voidRecord, onCredit | onCorrections},
	{4, (*world).amendRecord, onCorrections},
	{4, (*world).restate, onCorrections | onRetention},
	{3, (*world).replaceBill, onCorrections | onRetention},
	{2, (*world).restateBadly, onCorrections},
	{3, (*world).raceRestatements, onCorrections},
	{12, (*world).editCatalog, 0},
	{3, (*world).retireResource, onResources | onRetention},
	{2, (*world).editAndUndo, onResources},
	{6, (*world).editCredits, onCredit},
	{6, (*world).editSubscription, onSubscription},
	{2, (*world).handOver, onSubscription},
	{2, (*world).lease, 0},
	{2, (*world).post, onCredit},
	{5, (*world).wait, onCredit | onSubscription},
	{12, (*world).close, onCredit | onSubscription | onMoney},
	{4, (*world).voidInvoice, onRetention | onSubscription | onMoney},
	{3, (*world).reissue, onSubscription | onMoney},
	{6, (*world).recordPayment, onMoney},
	{6, (*world).creditInvoice, onCredit | onMoney},
	{4, (*world).charge, onMoney},
	{2, (*world).editInvoicing, onMoney},
	{4, (*world).prune, onRetention},
	{3, (*world).keepHouse, 0},
	{2, (*world).kill, 0},
	{1, (*world).restore, 0},
}

// step is one operation of a history. It has a seed of its own, so it does much the same if other steps are left out.
type step struct {
	operation operation
	seed      uint64
}

const stepsPerHistory = 12

func drawSteps(seed uint64) []step {
	random := rand.New(rand.NewPCG(seed, 0))
	favoured := topic(1) << (seed % topicCount)
	var weighted []operation
	for _, o := range operations {
		if o.topics&favoured != 0 {
			o.weight *= topicFactor
		}
		weighted = append(weighted, slices.Repeat([]operation{o}, o.weight)...)
	}
	steps := make([]step, stepsPerHistory)
	for i := range steps {
		steps[i] = step{weighted[random.IntN(len(weighted))], random.Uint64()}
	}
	return steps
}

func TestNoHistoryEndsInAWrongInvoice(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*histories; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			steps := drawSteps(seed)
			story, err := play(t, seed, steps)
			if err == nil {
				return
			}
			story, err = shrink(t, seed, steps, story, err)
			t.Errorf("\n%s\n=> %v", strings.Join(story, "\n"), err)
		})
	}
}

// shrink leaves out one step after another for as long as the history still fails.
func shrink(t *testing.T, seed uint64, steps []step, story []string, failure error) ([]string, error) {
	t.Helper()
	deadline := time.Now().Add(*shrinking)
	for shortened := true; shortened; {
		shortened = false
		for i := len(steps) - 1; i >= 0 && time.Now().Before(deadline); i-- {
			fewer := slices.Delete(slices.Clone(steps), i, i+1)
			if shorter, err := play(t, seed, fewer); err != nil {
				steps = fewer
				story = shorter
				failure = err
				shortened = true
			}
		}
	}
	return story, failure
}

// play runs a history on a deployment of its own, and returns what happened and what went wrong.
func play(t *testing.T, seed uint64, steps []step) (story []string, failure error) {
	t.Helper()
	a := &attempt{TB: t}
	w := &world{tb: a, random: rand.New(rand.NewPCG(seed, 1))}
	done := make(chan struct{})
	go func() {
		defer close(done)
		w.begin()
		for _, s := range steps {
			w.random = rand.New(rand.NewPCG(s.seed, 0))
			told := len(w.story)
			s.operation.play(w)
			if len(w.story) > told {
				w.check()
			}
		}
		w.finish()
	}()
	<-done
	for _, cleanup := range slices.Backward(a.cleanups) {
		cleanup()
	}
	return w.story, a.failure
}

// attempt is a test that can fail without failing the real one, so that a history can be played again and again.
type attempt struct {
	testing.TB
	cleanups []func()
	failure  error
}

func (a *attempt) Cleanup(cleanup func()) { a.cleanups = append(a.cleanups, cleanup) }

// Output drops the services' logs, in which every killed meter complains.
func (*attempt) Output() io.Writer { return io.Discard }

func (a *attempt) Errorf(format string, arguments ...any) {
	a.failure = errors.Join(a.failure, fmt.Errorf(format, arguments...))
}

func (a *attempt) Fatalf(format string, arguments ...any) {
	a.Errorf(format, arguments...)
	runtime.Goexit()
}

func (a *attempt) Fatal(arguments ...any) { a.Fatalf("%s", fmt.Sprint(arguments...)) }
