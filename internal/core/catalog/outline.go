package catalog

import (
	"bytes"
	"encoding/json"
	"slices"
)

// outline is a file's parts as JSON, in which comments and layout make no difference.
type outline struct {
	// common has each part on which any account's terms may depend, by its path.
	common          map[string]json.RawMessage
	plans, accounts map[string]json.RawMessage
	// names lists the accounts, sorted, without the wildcard.
	names []string
}

// readOutline has a parser of its own, so as not to spend the budget of the one that checks the file.
func readOutline(top *object) *outline {
	p := &parser{budget: 2 * maxVisits}
	o := &outline{
		common:   map[string]json.RawMessage{},
		plans:    map[string]json.RawMessage{},
		accounts: map[string]json.RawMessage{},
	}
	for _, key := range []string{"resolution", "grace"} {
		o.common[key] = p.appendJSON(nil, top.get(key), 0)
	}
	for _, section := range []string{"resources", "images"} {
		for _, entry := range p.entries(top.get(section)) {
			o.common[section+"."+entry.key] = p.appendJSON(nil, entry, 0)
		}
	}
	for _, entry := range p.entries(top.get("plans")) {
		o.plans[entry.key] = p.appendJSON(nil, entry, 0)
	}
	for _, entry := range p.entries(top.get("accounts")) {
		o.accounts[entry.key] = p.appendJSON(nil, entry, 0)
	}
	o.names = slices.DeleteFunc(sortedKeys(o.accounts), func(name string) bool { return name == Wildcard })
	return o
}

// Changes says whose terms may differ between two catalogs, each with its entries.
type Changes struct {
	// All is set if any account's may.
	All bool
	// Unnamed is set if the wildcard's may, and so those of every account without an entry.
	Unnamed bool
	// Named lists the others, sorted.
	Named []string
}

// Affects reports whether an account's terms may have changed, given the later catalog.
func (c Changes) Affects(name string, after *Catalog) bool {
	_, listed := slices.BinarySearch(c.Named, name)
	return c.All || listed || c.Unnamed && !after.Names(name)
}

// ChangesSince compares the catalog with an earlier one. If only the API's accounts have changed, it looks at just
// those.
func (c *Catalog) ChangesSince(before *Catalog) Changes {
	return c.ChangesSinceFile(before, before.Entries.Sequence())
}

// ChangesSinceFile is ChangesSince for an earlier file, and the API's accounts as they were at a sequence.
func (c *Catalog) ChangesSinceFile(before *Catalog, sequence uint64) Changes {
	var changes Changes
	if c.outline != before.outline {
		changes = c.fileChanges(before)
	}
	if changes.All {
		return changes
	}
	for entry := range c.Entries.Since(sequence) {
		changes.Named = append(changes.Named, entry.Name)
	}
	slices.Sort(changes.Named)
	changes.Named = slices.Compact(changes.Named)
	return changes
}

func (c *Catalog) fileChanges(before *Catalog) (changes Changes) {
	if before.outline == nil || c.outline == nil || len(editedIn(before.outline.common, c.outline.common)) > 0 {
		return Changes{All: true}
	}
	edited := editedIn(before.outline.plans, c.outline.plans)
	onEditedPlan := func(phase Phase) bool { return edited[phase.Plan.Name] }
	note := func(name string) {
		switch {
		case name == Wildcard:
			changes.Unnamed = true
		case c.Entries.Get(name) == nil:
			changes.Named = append(changes.Named, name)
		}
	}
	for name, account := range c.accounts {
		if !bytes.Equal(before.FileEntry(name), c.FileEntry(name)) ||
			slices.ContainsFunc(account.Phases, onEditedPlan) {
			note(name)
		}
	}
	for name := range before.accounts {
		if c.accounts[name] == nil {
			note(name)
		}
	}
	if len(edited) == 0 {
		return changes
	}
	for entry := range c.Entries.From("") {
		if slices.ContainsFunc(entry.Plans, func(plan string) bool { return edited[plan] }) {
			changes.Named = append(changes.Named, entry.Name)
		}
	}
	return changes
}

// editedIn returns the parts that have changed or gone. One that is new concerns nobody who doesn't now name it.
func editedIn(before, after map[string]json.RawMessage) map[string]bool {
	edited := map[string]bool{}
	for name, was := range before {
		if !bytes.Equal(was, after[name]) {
			edited[name] = true
		}
	}
	return edited
}
