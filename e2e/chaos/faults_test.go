//go:build chaos

package chaos

import (
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/headroom-metering/headroom/e2e/harness"
)

const (
	faultEvery = 2 * time.Second
	// The longest fault is long enough for replicas to take over, and for NATS to elect a leader.
	shortestFault, longestFault = 500 * time.Millisecond, 8 * time.Second
)

// target is something that can be broken. Of a group, only one is broken at a time.
type target struct {
	name, group string
	pid         func() int
	links       []*harness.Link
	// kill ends the process, and returns how to bring it back.
	kill func() (restart func())
}

func memberTarget(m *harness.Member, group string, mutex *sync.Mutex) target {
	return target{name: m.Name, group: group, links: m.Links, pid: func() int { return m.Pid() }, kill: func() func() {
		m.Kill()
		return func() {
			mutex.Lock()
			defer mutex.Unlock()
			m.Restart()
		}
	}}
}

// inject starts a fault, and returns how to end it.
func (t target) inject(kind string) (undo func()) {
	pid := t.pid()
	switch kind {
	case "kill":
		return t.kill()
	case "pause":
		_ = syscall.Kill(pid, syscall.SIGSTOP) // it may just have ended
		return func() { _ = syscall.Kill(pid, syscall.SIGCONT) }
	}
	var undos []func()
	for _, link := range t.links {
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
		at := time.Duration(i+1) * faultEvery
		// Each target has its turn before any has a second.
		for len(order) == 0 || freeAt[targets[order[0]].group] > at {
			if len(order) > 1 && random.IntN(8) > 0 {
				order = append(order[1:], order[0])
			} else {
				order = random.Perm(len(targets))
			}
		}
		victim := targets[order[0]]
		kind := []string{"kill", "pause", "cut off"}[random.IntN(3)]
		length := shortestFault + time.Duration(random.Int64N(int64(longestFault-shortestFault)))
		order = order[1:]
		freeAt[victim.group] = at + length
		time.Sleep(time.Until(started.Add(at)))
		if earlier := undone[victim.group]; earlier != nil {
			<-earlier
		}
		t.Logf("%s  %s %s for %.1fs", time.Now().Format("15:04:05.000"), kind, victim.name, length.Seconds())
		undo := victim.inject(kind)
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
