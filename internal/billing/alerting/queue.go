package alerting

import "time"

// queue holds accounts that wait to be evaluated, oldest first and each once, and paces the work on them.
type queue struct {
	// rest is how many times as long as a batch took the queue waits before the next.
	rest     int
	accounts []string
	waiting  map[string]bool
	// pausedUntil is by the real clock, since it measures work.
	pausedUntil time.Time
}

func newQueue(rest int) *queue { return &queue{rest: rest, waiting: map[string]bool{}} }

func (q *queue) add(account string) {
	if !q.waiting[account] {
		q.waiting[account] = true
		q.accounts = append(q.accounts, account)
	}
}

// take removes and returns up to most accounts, or none while the queue rests.
func (q *queue) take(most int, now time.Time) []string {
	if now.Before(q.pausedUntil) {
		return nil
	}
	batch := q.accounts[:min(most, len(q.accounts))]
	q.accounts = q.accounts[len(batch):]
	for _, account := range batch {
		delete(q.waiting, account)
	}
	return batch
}

// worked makes the queue rest after a batch. Time spent waiting for a store that is down counts only so far.
func (q *queue) worked(took time.Duration, now time.Time) {
	q.pausedUntil = now.Add(time.Duration(q.rest) * min(took, 10*time.Second))
}
