package catalog

import (
	"fmt"
	"iter"
	"strings"

	"github.com/agnivade/levenshtein"
)

// maxHintBytes bounds the names that get a suggestion. Edit distance takes quadratic time,
// and a longer name is no typo.
const maxHintBytes = 64

// unknown reports a name that is not among the choices, with the nearest one if it is close.
func unknown(what, name string, choices iter.Seq[string]) error {
	if nearest := nearest(name, choices); nearest != "" {
		return fmt.Errorf("unknown %s %.80q; did you mean %q?", what, name, nearest)
	}
	return fmt.Errorf("unknown %s %.80q", what, name)
}

func nearest(name string, choices iter.Seq[string]) string {
	if len(name) > maxHintBytes {
		return ""
	}
	best := ""
	bestDistance := min(3, (len(name)+1)/2) + 1
	for choice := range choices {
		if len(choice) > maxHintBytes {
			continue
		}
		distance := levenshtein.ComputeDistance(strings.ToLower(name), strings.ToLower(choice))
		if distance < bestDistance || distance == bestDistance && choice < best {
			best = choice
			bestDistance = distance
		}
	}
	return best
}
