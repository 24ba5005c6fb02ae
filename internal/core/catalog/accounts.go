package catalog

import (
	"bytes"
	"encoding/json"
	"iter"
	"slices"
)

// This file finds accounts, whether the file or the API holds them. Where both have one, the API's has been
// imported from the file, and is the one in force.

// WithEntries returns a copy of the catalog that has the API's accounts beside the file's.
func (c *Catalog) WithEntries(entries Entries) *Catalog {
	changed := *c
	changed.Entries = entries
	return &changed
}

// Account returns the named account, or the wildcard's terms under that name.
func (c *Catalog) Account(name string) (*Account, bool) {
	if entry := c.Entries.Get(name); entry != nil {
		account, err := entry.Under(c)
		return account, err == nil
	}
	if account, ok := c.accounts[name]; ok {
		return account, true
	}
	wildcard, ok := c.accounts[Wildcard]
	if !ok {
		return nil, false
	}
	account := *wildcard
	account.Name = name
	return &account, true
}

// Covers reports whether an account has an entry, or the wildcard has. It doesn't allocate.
func (c *Catalog) Covers(name string) bool { return c.accounts[Wildcard] != nil || c.Names(name) }

// Names reports whether an account has an entry of its own.
func (c *Catalog) Names(name string) bool { return c.InFile(name) || c.Entries.Get(name) != nil }

// InFile reports whether the file names an account.
func (c *Catalog) InFile(name string) bool { return name != Wildcard && c.accounts[name] != nil }

// FileAccounts returns the accounts that the file names, sorted, without the wildcard. Callers must not change it.
func (c *Catalog) FileAccounts() []string {
	if c.outline == nil {
		return nil
	}
	return c.outline.names
}

// FileEntry returns an account's entry in the file, as JSON, or nil.
func (c *Catalog) FileEntry(name string) json.RawMessage {
	if c.outline == nil {
		return nil
	}
	return c.outline.accounts[name]
}

// AccountNames returns the accounts that have an entry, sorted, without the wildcard.
func (c *Catalog) AccountNames() []string { return slices.Collect(c.AccountsFrom("")) }

// AccountsFrom yields AccountNames, starting at a name.
func (c *Catalog) AccountsFrom(from string) iter.Seq[string] {
	return func(yield func(string) bool) {
		start, _ := slices.BinarySearch(c.FileAccounts(), from)
		rest := c.FileAccounts()[start:]
		for entry := range c.Entries.From(from) {
			for ; len(rest) > 0 && rest[0] <= entry.Name; rest = rest[1:] {
				if rest[0] != entry.Name && !yield(rest[0]) {
					return
				}
			}
			if !yield(entry.Name) {
				return
			}
		}
		slices.Values(rest)(yield)
	}
}

// Mentions reports whether an account's entry, or else the wildcard's, may have a key. It parses nothing.
func (c *Catalog) Mentions(name, key string) bool {
	text := c.FileEntry(Wildcard)
	if entry := c.Entries.Get(name); entry != nil {
		text = entry.JSON
	} else if c.InFile(name) {
		text = c.FileEntry(name)
	}
	// JSON may spell any letter as an escape.
	return bytes.Contains(text, []byte(key)) || bytes.Contains(text, []byte(`\u`))
}

// PlanNames returns the plans that an account is ever on, sorted.
func (a *Account) PlanNames() []string {
	names := make([]string, len(a.Phases))
	for i, phase := range a.Phases {
		names[i] = phase.Plan.Name
	}
	slices.Sort(names)
	return slices.Compact(names)
}
