package catalog

import (
	"errors"
	"fmt"
	"maps"
)

// Meanings holds the kind and unit of every resource that any version of a catalog has had, by name.
// The values are stored, so their wording is part of the stored format.
type Meanings map[string]string

// Extend returns the meanings with those of the next version. It refuses a version under which stored
// records would mean something else, even if a version in between dropped their resource.
func (m Meanings) Extend(next *Catalog) (Meanings, error) {
	extended := Meanings{}
	maps.Copy(extended, m)
	var problems []error
	for _, name := range next.ResourceNames() {
		resource := next.Resources[name]
		extended[name] = fmt.Sprintf("kind %s and unit %q", resource.Kind, resource.Unit)
		if was, known := m[name]; known && was != extended[name] {
			problems = append(problems, fmt.Errorf(
				"resource %q has %s, which its stored records rely on: give the changed resource a new name",
				name, was))
		}
	}
	return extended, errors.Join(problems...)
}
