//go:build chaos

package chaos

import (
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/e2e/harness"
)

// The longest fault is long enough for replicas to take over, and for NATS to elect a leader.
const shortestFault, longestFault = 500 * time.Millisecond, 8 * time.Second

// target is something that can be broken. Of a group, only one is broken at a time.
type target struct {
	name, group string
	faults      []fault
}

// fault is one way to break a target. start returns how to end it.
type fault struct {
	kind  string
	start func() (undo func())
}

func (r *run) memberFaults(m *harness.Member) []fault {
	return []fault{
		{"kill", r.killer(m)},
		{"pause", func() func() { return pause(m.Pid()) }},
		{"cut off", func() func() { return cut(m.Links) }},
	}
}

func (r *run) killer(m *harness.Member) func() (restart func()) {
	return func() func() {
		m.Kill()
		return func() {
			r.restarting.Lock()
			defer r.restarting.Unlock()
			m.Restart()
		}
	}
}

func (r *run) engineFaults() []fault {
	return append(diskFaults(r.EngineDir, func() {}),
		fault{"kill", func() func() {
			if pid := r.Engine.Pid(); pid > 0 {
				_ = syscall.Kill(pid, syscall.SIGKILL) // it starts again by itself
			}
			return func() {}
		}},
		fault{"pause", func() func() { return pause(r.Engine.Pid()) }},
		fault{"cut off", func() func() { return cut(r.EngineLinks) }},
		fault{"fill the stream, and cut off", func() func() {
			undo := cut(r.EngineLinks)
			r.fillStream()
			return undo
		}},
	)
}

func pause(pid int) (undo func()) {
	if pid <= 0 {
		return func() {} // it is between two starts
	}
	_ = syscall.Kill(pid, syscall.SIGSTOP) // it may just have ended
	return func() { _ = syscall.Kill(pid, syscall.SIGCONT) }
}

func cut(links []*harness.Link) (undo func()) {
	var undos []func()
	for _, link := range links {
		undos = append(undos, link.Cut())
	}
	return func() {
		for _, undo := range undos {
			undo()
		}
	}
}

// injectFaults starts a number of faults, which overlap, and returns once all are undone.
// The whole schedule follows from the seed, however slow the machine is.
func injectFaults(t *testing.T, random *rand.Rand, targets []target, count int) {
	t.Helper()
	freeAt := map[string]time.Duration{}
	undone := map[string]chan struct{}{}
	order := random.Perm(len(targets))
	started := time.Now()
	for i := range count {
		at := time.Duration(i+1) * *faultEvery
		// Each target has its turn before any has a second.
		for len(order) == 0 || freeAt[targets[order[0]].group] > at {
			if len(order) > 1 && random.IntN(8) > 0 {
				order = append(order[1:], order[0])
			} else {
				order = random.Perm(len(targets))
			}
		}
		victim := targets[order[0]]
		chosen := victim.faults[random.IntN(len(victim.faults))]
		length := shortestFault + time.Duration(random.Int64N(int64(longestFault-shortestFault)))
		order = order[1:]
		freeAt[victim.group] = at + length
		time.Sleep(time.Until(started.Add(at)))
		if earlier := undone[victim.group]; earlier != nil {
			<-earlier
		}
		t.Logf("%s  %s %s for %.1fs", time.Now().Format("15:04:05.000"), chosen.kind, victim.name, length.Seconds())
		undo := chosen.start()
		done := make(chan struct{})
		undone[victim.group] = done
		time.AfterFunc(length, func() {
			undo()
			close(done)
		})
	}
	for _, done := range undone {
		<-done
	}
}
