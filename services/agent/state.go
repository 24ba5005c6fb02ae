package agent

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/services/agent/internal/spool"
)

// savedState is the agent's state on disk. A command moves from Queue to Running to Outcome,
// and each move is saved before it is acted on, so no command is dropped or run twice.
type savedState struct {
	// Accounts is sorted. An account stays in it after its usage ends, because its throttle may still need lifting.
	Accounts []string          `json:"accounts"`
	Joining  []string          `json:"joining,omitempty"`
	Cursor   *uint64           `json:"cursor,omitempty"`
	Queue    []command.Command `json:"queue,omitempty"`
	Running  *command.Command  `json:"running,omitempty"`
	Outcome  *command.Outcome  `json:"outcome,omitempty"`

	Dropped   int64     `json:"dropped,omitempty"`
	DroppedAt time.Time `json:"dropped_at,omitzero"`
}

// stateFile guards a savedState and its file. Its slices are replaced, never modified, so they are safe to hand out.
type stateFile struct {
	path  string
	mutex sync.Mutex
	state savedState
}

const interrupted = "the agent was killed while the hook ran, so whether it finished is unknown"

func openStateFile(path string, now time.Time) (*stateFile, error) {
	m := &stateFile{path: path}
	data, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(data, &m.state)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if m.state.Running != nil {
		return m, m.finish(command.Failed, interrupted, now)
	}
	return m, nil
}

// save makes next the state, if it can be stored. The caller holds the mutex.
func (m *stateFile) save(next savedState) error {
	data, err := json.Marshal(next)
	if err == nil {
		err = spool.WriteFile(m.path, data)
	}
	if err == nil {
		m.state = next
	}
	return err
}

func (m *stateFile) serves(account string) bool {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	_, known := slices.BinarySearch(m.state.Accounts, account)
	return known
}

func (m *stateFile) serve(accounts iter.Seq[string]) (added bool, err error) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	next := m.state
	var joining []string
	for account := range accounts {
		if _, known := slices.BinarySearch(next.Accounts, account); !known {
			joining = append(joining, account)
		}
	}
	if len(joining) == 0 {
		return false, nil
	}
	if len(next.Accounts)+len(joining) > checkin.MaxAccounts {
		return false, fmt.Errorf("more than %d accounts, so the new ones get no advice or commands",
			checkin.MaxAccounts)
	}
	next.Accounts = slices.Concat(next.Accounts, joining)
	next.Joining = slices.Concat(next.Joining, joining)
	slices.Sort(next.Accounts)
	return true, m.save(next)
}

func (m *stateFile) drop(records int, now time.Time) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	m.state.Dropped += int64(records)
	m.state.DroppedAt = now.UTC()
	_ = m.save(m.state) // the disk may be full, and the next heartbeat reports the drop anyway
}

// request builds a check-in. It asks for commands only once all earlier ones have
// finished, so that the dispatcher knows their outcomes when it decides on a retry.
func (m *stateFile) request() checkin.Request {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	s := m.state
	return checkin.Request{
		Heartbeat: checkin.Heartbeat{Accounts: s.Accounts, Dropped: s.Dropped, DroppedAt: s.DroppedAt},
		Outcome:   s.Outcome, Ready: len(s.Queue) == 0 && s.Running == nil, Cursor: s.Cursor, Joining: s.Joining,
	}
}

func (m *stateFile) answered(request checkin.Request, answer checkin.Answer) error {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	next := m.state
	moved := request.Ready && (next.Cursor == nil || *next.Cursor != answer.Cursor || len(answer.Joined) > 0)
	if request.Outcome == nil && !moved {
		return nil
	}
	if request.Outcome != nil {
		next.Outcome = nil
	}
	if request.Ready {
		next.Queue = answer.Commands
		next.Cursor = &answer.Cursor
		next.Joining = slices.DeleteFunc(slices.Clone(next.Joining), func(account string) bool {
			return slices.Contains(answer.Joined, account)
		})
	}
	return m.save(next)
}

// start takes the next command, if there is one and the previous outcome has been reported.
func (m *stateFile) start() (*command.Command, error) {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	next := m.state
	if len(next.Queue) == 0 || next.Outcome != nil {
		return nil, nil
	}
	next.Running = &next.Queue[0]
	next.Queue = next.Queue[1:]
	if err := m.save(next); err != nil {
		return nil, err
	}
	return next.Running, nil
}

// finish holds the running command's outcome for the next check-in, even if it can't be stored.
func (m *stateFile) finish(state command.State, detail string, now time.Time) error {
	m.mutex.Lock()
	defer m.mutex.Unlock()
	c := m.state.Running
	m.state.Running = nil
	m.state.Outcome = &command.Outcome{
		Command: c.ID,
		Attempt: c.Attempt,
		Account: c.Account,
		State:   state,
		Time:    now.UTC(),
		Detail:  detail,
	}
	return m.save(m.state)
}
