package meter

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/services/meter/internal/partitions"
)

// idHistory drives an idIndex as the intake and the writer do, one step at a time, beside a plain map.
type idHistory struct {
	t          *testing.T
	store      *store.Store
	assignment *partitions.Assignment
	random     *rand.Rand
	index      *idIndex

	// open is the ids of the batch being filled, and writing those of the batch that the writer holds.
	open, writing *seenIDs
	arrivals      []usage.Digest
	first         map[usage.Digest]uint64
	// rebuilds counts the filters that have been filled.
	rebuilds int
}

func (h *idHistory) restart() {
	h.write()
	h.write()
	h.index = newIDIndex(h.store, h.assignment, DefaultIDMemoryBytes, slog.Default())
	h.index.minCapacity = 1
}

// receive looks up a round of ids, some new and some repeated, and checks the answer for each.
func (h *idHistory) receive() {
	round := make([]usage.Digest, 1+h.random.IntN(60))
	for i := range round {
		round[i] = usage.Digest{Low: h.random.Uint64(), High: h.random.Uint64()}
		if len(h.arrivals) > 0 && h.random.IntN(3) == 0 {
			round[i] = h.arrivals[h.random.IntN(len(h.arrivals))]
		}
	}
	found, err := h.index.find(h.t.Context(), round, never, h.open, h.writing)
	if err != nil {
		h.t.Fatal(err)
	}
	for _, digest := range round {
		got, suspected := found.first[digest]
		want, repeated := h.first[digest]
		if repeated && got != want || !repeated && suspected && got != never {
			h.t.Fatalf("after %d rebuilds, an id that first came at %d (0 for new) was found at %d", h.rebuilds, want,
				got)
		}
		if !repeated {
			h.arrivals = append(h.arrivals, digest)
			h.first[digest] = uint64(len(h.arrivals))
			h.open.add(store.SeenID{Digest: digest, Position: h.first[digest]})
		}
	}
}

// write stores the writer's batch, and hands it the open one.
func (h *idHistory) write() {
	var batch store.IDBatch
	for i, digest := range h.writing.digests {
		batch.Add(store.SeenID{Digest: digest, Position: h.writing.positions[i]}, 0, 0)
	}
	if err := h.store.InsertIDs(h.t.Context(), &batch); err != nil {
		h.t.Fatal(err)
	}
	h.writing = h.open
	h.open = &seenIDs{}
}

// fill does the background task's work, if there is any.
func (h *idHistory) fill() {
	select {
	case <-h.index.rebuild:
		h.rebuilds++
		if err := h.index.fillNext(h.t.Context()); err != nil {
			h.t.Fatal(err)
		}
	default:
	}
}

// The filter starts tiny here, so that it is outgrown again and again while ids arrive and batches are unstored.
func TestNoIDIsForgottenAsTheFilterRegrows(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			d := deploymenttest.New(t, "")
			assignment, err := partitions.Assign(t.Context(), d.Bus, bus.Share{Of: 1})
			if err != nil {
				t.Fatal(err)
			}
			h := &idHistory{
				t: t, store: d.Store, assignment: assignment, random: rand.New(rand.NewPCG(seed, seed)),
				open: &seenIDs{}, writing: &seenIDs{}, first: map[usage.Digest]uint64{},
			}
			h.restart()
			steps := []func(){h.receive, h.receive, h.receive, h.write, h.fill}
			for step := range 150 {
				steps[h.random.IntN(len(steps))]()
				if step == 110 {
					h.restart()
				}
			}
			if h.rebuilds < 4 {
				t.Errorf("the filter was rebuilt only %d times", h.rebuilds)
			}
		})
	}
}
