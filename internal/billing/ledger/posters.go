package ledger

import (
	"context"
	"slices"
	"sync"

	"github.com/headroom-metering/headroom/internal/platform/batch"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Posters knows which accounts have postings. Few do, and NATS is slow to find that one has none.
type Posters struct {
	Bus *bus.Bus

	mutex sync.Mutex
	// names is sorted.
	names []string
	read  uint64
}

func (p *Posters) refresh(ctx context.Context) error {
	type owner struct {
		Account string `json:"account"`
	}
	return bus.Poll(ctx, p.Bus, AllPostings, &p.read, func(stored bus.Stored[owner]) error {
		if at, listed := slices.BinarySearch(p.names, stored.Data.Account); !listed {
			p.names = slices.Insert(p.names, at, stored.Data.Account)
		}
		return nil
	})
}

// Postings is the package's Postings. It reads nothing more for an account that has none.
func (p *Posters) Postings(ctx context.Context, account string) ([]Posting, error) {
	posted, err := batch.Do(ctx, "posters", account, func(ctx context.Context, accounts []string) ([]bool, error) {
		p.mutex.Lock()
		defer p.mutex.Unlock()
		err := p.refresh(ctx)
		posted := make([]bool, len(accounts))
		for i, account := range accounts {
			_, posted[i] = slices.BinarySearch(p.names, account)
		}
		return posted, err
	})
	if !posted {
		return nil, err
	}
	return Postings(ctx, p.Bus, account)
}

// Accounts lists, sorted, the first count accounts that have a posting and are not before a name.
func (p *Posters) Accounts(ctx context.Context, from string, count int) ([]string, error) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	err := p.refresh(ctx)
	start, _ := slices.BinarySearch(p.names, from)
	return slices.Clone(p.names[start:min(start+count, len(p.names))]), err
}
