package local

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	// The heap may grow by this much between collections, or by a fifth if that is more.
	heapSlackBytes = 128 << 20
	paceEvery      = 250 * time.Millisecond
	// quietPaces is longer than NATS keeps its cache.
	quietPaces = int(12 * time.Second / paceEvery)
)

// paceHeap lowers GOGC as the live heap grows, until ctx ends. The embedded NATS caches its last ten seconds
// of messages, which under load is most of the heap. By default Go would allow as much garbage again.
func paceHeap(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	percent := 100
	var idle releaser
	for pace := 1; bus.Sleep(ctx, paceEvery) == nil; pace++ {
		if pace%quietPaces == 0 {
			idle.look()
		}
		metrics.Read(live)
		if wanted := int(min(max(100*heapSlackBytes/(live[0].Value.Uint64()+1), 20), 100)); wanted != percent {
			percent = wanted
			debug.SetGCPercent(percent)
		}
	}
}

// releaser gives memory back once a burst of work is over. An idle program seldom collects, and so would keep it.
type releaser struct {
	// These are the bytes that had been allocated by the last look, and by the last burst's end.
	atLook, atRelease uint64
}

func (r *releaser) look() {
	const quietBytes, burstBytes = 32 << 20, 1 << 30
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	allocated := sample[0].Value.Uint64()
	if allocated-r.atLook < quietBytes && allocated-r.atRelease > burstBytes {
		debug.FreeOSMemory()
		r.atRelease = allocated
	}
	r.atLook = allocated
}
