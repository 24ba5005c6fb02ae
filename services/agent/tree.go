package agent

import (
	"time"

	"github.com/prometheus/procfs"
)

// clockTick is the unit of times in /proc, on every architecture.
const clockTick = 10 * time.Millisecond

// tree follows a process and its descendants through /proc.
type tree struct {
	root int
	// members is nil before the first reading.
	members map[int]member
	// departed is the CPU time of orphans that have exited. No member's count includes it.
	departed time.Duration
	// noProcFS is set where there is no /proc.
	noProcFS bool
}

type member struct {
	parent int
	// born is the start time, which distinguishes a process from a later one with the same id.
	born uint64
	// cpu includes the children that it has waited for.
	cpu time.Duration
}

func newTree(root int) *tree { return &tree{root: root} }

// read returns the CPU time so far and the resident memory now. Once the root
// has been waited for, its own time and that of the children it waited for are left out.
func (t *tree) read() (cpu time.Duration, residentBytes int64) {
	processes, err := procfs.AllProcs()
	t.noProcFS = err != nil
	if t.noProcFS {
		return 0, 0
	}
	children := map[int][]procfs.Proc{}
	var found []procfs.Proc
	for _, process := range processes {
		stat, err := process.Stat()
		if err != nil {
			continue // it has ended
		}
		known, was := t.members[stat.PID]
		_, parented := t.members[stat.PPID]
		if was && known.born == stat.Starttime && !parented || t.members == nil && stat.PID == t.root {
			found = append(found, process)
		} else {
			children[stat.PPID] = append(children[stat.PPID], process)
		}
	}
	members := map[int]member{}
	for i := 0; i < len(found); i++ {
		// Read again, parents first, so that a child which ends meanwhile is never counted in both.
		stat, err := found[i].Stat()
		if err != nil {
			continue
		}
		spent := time.Duration(int(stat.UTime+stat.STime)+stat.CUTime+stat.CSTime) * clockTick
		members[stat.PID] = member{stat.PPID, stat.Starttime, spent}
		found = append(found, children[stat.PID]...)
		cpu += spent
		residentBytes += int64(stat.ResidentMemory())
	}
	for pid, was := range t.members {
		_, alive := members[pid]
		if _, inherited := t.members[was.parent]; !alive && !inherited && pid != t.root {
			t.departed += was.cpu
		}
	}
	t.members = members
	return cpu + t.departed, residentBytes
}
