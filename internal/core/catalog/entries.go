package catalog

import (
	"iter"
	"sync"

	"github.com/tidwall/btree"
)

// Entries is the accounts that the API holds, by name. It never changes: a new one shares most of the old one's memory.
type Entries struct {
	byName *btree.Map[string, *Entry]
	// bySequence finds what has changed since some point.
	bySequence *btree.Map[uint64, *Entry]
}

// copying guards btree's Copy, which writes to the original, though to nothing that readers look at.
var copying sync.Mutex

// With returns the entries with some added, each in place of any that has its name.
func (e Entries) With(added ...*Entry) Entries {
	next := Entries{new(btree.Map[string, *Entry]), new(btree.Map[uint64, *Entry])}
	if e.byName != nil {
		copying.Lock()
		next = Entries{e.byName.Copy(), e.bySequence.Copy()}
		copying.Unlock()
	}
	for _, entry := range added {
		if earlier, replaced := next.byName.Set(entry.Name, entry); replaced {
			next.bySequence.Delete(earlier.Sequence)
		}
		next.bySequence.Set(entry.Sequence, entry)
	}
	return next
}

// Get returns an account's entry, or nil.
func (e Entries) Get(name string) *Entry {
	if e.byName == nil {
		return nil
	}
	entry, _ := e.byName.Get(name)
	return entry
}

// From yields the entries in order of name, starting at one.
func (e Entries) From(name string) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		if e.byName != nil {
			e.byName.Ascend(name, func(_ string, entry *Entry) bool { return yield(entry) })
		}
	}
}

// Since yields the entries that were stored after a sequence, oldest first.
func (e Entries) Since(sequence uint64) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		if e.byName != nil {
			e.bySequence.Ascend(sequence+1, func(_ uint64, entry *Entry) bool { return yield(entry) })
		}
	}
}

// Sequence returns that of the latest entry, or 0.
func (e Entries) Sequence() uint64 {
	if e.byName == nil {
		return 0
	}
	sequence, _, _ := e.bySequence.Max()
	return sequence
}
