package billing

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// This file keeps what the closer remembers across a restart. Without it, every account gets a visit.

// saveEvery bounds both the inserts and what a restart does again.
const saveEvery = 5 * time.Second

// cursors is how far the closer has read each kind of news. All that the news means for an account is in its hint.
type cursors struct {
	// Sums is a partition's checkpoint at the last look at its sums.
	Sums uint64 `json:"sums"`
	// These are sequences of the streams.
	Known    uint64 `json:"known"`
	Postings uint64 `json:"postings"`
	Invoices uint64 `json:"invoices"`
	Accounts uint64 `json:"accounts"`
	// Catalog is a version, and so is Rating: that of the rules which the ended accounts have been checked by.
	Catalog int `json:"catalog"`
	Rating  int `json:"rating"`
}

// resume carries on from where the last replica that had each partition left off.
func (c *closer) resume(ctx context.Context) error {
	if c.terms != nil {
		return nil
	}
	current, err := c.Terms.Refresh(ctx)
	if err != nil {
		return err
	}
	if err := c.loadHints(ctx); err != nil {
		return fmt.Errorf("read what billing remembers: %w", err)
	}
	oldest := c.oldestCursors()
	before := &catalog.Catalog{}
	if oldest.Catalog > 0 {
		before, err = c.Terms.Catalog(ctx, oldest.Catalog)
		if err != nil {
			return err
		}
	}
	if oldest.Catalog == 0 {
		// Every account is about to get its first look, so only what happens from here on is news.
		oldest.Invoices, err = c.Bus.LastSequence(ctx, bus.Invoices)
		if err != nil {
			return err
		}
	}
	c.read = oldest
	c.terms = current
	for name, a := range c.accounts {
		c.schedule(name, a)
		// Its price may have come meanwhile, or a new release may rate it differently.
		if a.Ended && (a.Unpriced || oldest.Rating < ledger.RatingVersion) {
			c.visitSoon(name, a)
		}
	}
	c.applyChanges(current.Catalog.ChangesSinceFile(before, oldest.Accounts), before)
	return nil
}

func (c *closer) loadHints(ctx context.Context) error {
	if len(c.partitions) == 0 {
		return nil
	}
	return c.Store.ScanHints(ctx, c.partitions, func(partition int, name string, stored []byte) error {
		if name == "" {
			var saved cursors
			err := json.Unmarshal(stored, &saved)
			c.saved[partition] = saved
			c.scanned[partition] = saved.Sums
			return err //nolint:wrapcheck // The caller says what it was reading.
		}
		c.accounts[name] = &account{}
		return json.Unmarshal(stored, &c.accounts[name].hint)
	})
}

// oldestCursors returns the cursors from which no partition misses any news.
func (c *closer) oldestCursors() (oldest cursors) {
	for i, partition := range c.partitions {
		saved := c.saved[partition]
		if i == 0 {
			oldest = saved
		}
		oldest.Known = min(oldest.Known, saved.Known)
		oldest.Postings = min(oldest.Postings, saved.Postings)
		oldest.Invoices = min(oldest.Invoices, saved.Invoices)
		oldest.Accounts = min(oldest.Accounts, saved.Accounts)
		oldest.Rating = min(oldest.Rating, saved.Rating)
		if saved.Catalog != oldest.Catalog {
			oldest.Catalog = 0 // an edit that was undone in between would go unseen
		}
	}
	return oldest
}

// save stores the hints that have changed together with the cursors, in one insert.
func (c *closer) save(ctx context.Context) error {
	if time.Now().Before(c.nextSave) {
		return nil
	}
	var batch store.HintBatch
	for name := range c.unsaved {
		encoded, err := json.Marshal(c.accounts[name].hint)
		if err != nil {
			return fmt.Errorf("encode what billing remembers: %w", err)
		}
		batch.Add(c.Bus.Partition(name), name, encoded)
	}
	reached := map[int]cursors{}
	worthSaving := len(c.unsaved) > 0
	for _, partition := range c.partitions {
		now := c.read
		now.Sums = c.scanned[partition]
		now.Accounts = c.terms.Catalog.Entries.Sequence()
		now.Catalog = c.terms.Version
		now.Rating = ledger.RatingVersion
		reached[partition] = now
		// The state stream never stands still, so its cursors alone are no reason to save.
		was := c.saved[partition]
		was.Known = now.Known
		was.Postings = now.Postings
		worthSaving = worthSaving || was != now
		encoded, err := json.Marshal(now)
		if err != nil {
			return fmt.Errorf("encode what billing remembers: %w", err)
		}
		batch.Add(partition, "", encoded)
	}
	if !worthSaving {
		return nil
	}
	if err := c.Store.InsertHints(ctx, &batch); err != nil {
		return fmt.Errorf("store what billing remembers: %w", err)
	}
	c.unsaved = map[string]bool{}
	c.saved = reached
	c.nextSave = time.Now().Add(saveEvery)
	return nil
}
