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
)

// paceHeap lowers GOGC as the live heap grows, until ctx ends. The embedded NATS caches its last ten seconds
// of messages, which under load is most of the heap. By default Go would allow as much garbage again.
func paceHeap(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	percent := 100
	for bus.Sleep(ctx, paceEvery) == nil {
		metrics.Read(live)
		if wanted := int(min(max(100*heapSlackBytes/(live[0].Value.Uint64()+1), 20), 100)); wanted != percent {
			percent = wanted
			debug.SetGCPercent(percent)
		}
	}
}
