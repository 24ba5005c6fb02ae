package catalog

// Selection follows which named accounts may have a key, from one catalog to the next. It looks only at what changes.
type Selection struct {
	Key string

	under *Catalog
	names map[string]bool
}

// In returns, sorted, the named accounts of a catalog that mention the key.
func (s *Selection) In(c *Catalog) []string {
	changes := Changes{All: true}
	if s.under != nil {
		changes = c.ChangesSince(s.under)
	}
	if changes.All {
		s.names = map[string]bool{}
		changes.Named = c.AccountNames()
	}
	for _, name := range changes.Named {
		delete(s.names, name)
		if c.Names(name) && c.Mentions(name, s.Key) {
			s.names[name] = true
		}
	}
	s.under = c
	return sortedKeys(s.names)
}
