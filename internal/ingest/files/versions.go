package files

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// AWS and Azure deliver a period's whole export again each day, often beside the earlier ones. This file
// finds the one to read. Adding them up would multiply the bill.

const guid = `[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}`

var (
	periodFolder  = regexp.MustCompile(`(?i)^(?:\d{8}-\d{8}|billing_period=\d{4}-\d\d|month=\d\d?)$`)
	versionFolder = regexp.MustCompile(`(?i)^(?:` + guid + `$|\d{12,14}$|\d{4}-?\d\d-?\d\dT\d\d)`)
	// versionFile is how Azure names a whole export that is not in parts.
	versionFile  = regexp.MustCompile(`(?i)_(` + guid + `)\.csv$`)
	deliveryTime = regexp.MustCompile(`^(?:\d{12,14}(?:/|$)|\d{4}-?\d\d-?\d\dT[\d:_]{6,8})`)
	partNumber   = regexp.MustCompile(`[-_]\d{1,6}\.`)
)

// location is a path, on this machine or in a bucket.
type location struct {
	parts []string
	// period is the folder of a billing period, if the path has one. export is the path above it.
	export, period string
	// below are the folders under the period's.
	below []string
}

func locate(path string) location {
	l := location{parts: strings.Split(path, "/")}
	if n := len(l.parts); n > 1 && strings.HasSuffix(l.parts[n-2], ".csv.zip") {
		l.parts = l.parts[:n-1] // A manifest lists such a part by its archive.
	}
	for i, folder := range l.folders() {
		folder = strings.TrimSuffix(folder, ".zip")
		if !periodFolder.MatchString(folder) {
			continue
		}
		l.export = strings.Join(l.parts[:i], "/")
		l.period = strings.ToLower(folder)
		l.below = l.folders()[i+1:]
		if strings.HasPrefix(l.period, "month=") && i > 0 {
			l.period = l.parts[i-1] + "/" + l.period
		}
	}
	return l
}

// version tells one delivery of a period from another.
func (l location) version() string {
	if named := versionFile.FindStringSubmatch(l.name()); named != nil && l.period != "" {
		return strings.Join(append(slices.Clone(l.below), named[1]), "/")
	}
	return strings.Join(l.below, "/")
}

// isVersioned reports whether the version is named as a cloud names one, rather than as a person might name a folder.
func (l location) isVersioned() bool {
	return slices.ContainsFunc(strings.Split(l.version(), "/"), versionFolder.MatchString)
}

// name is the same before and after a part is unpacked.
func (l location) name() string {
	if len(l.parts) == 0 {
		return ""
	}
	name := l.parts[len(l.parts)-1]
	for _, packed := range [...]string{".gz", ".zip"} {
		if rest, ok := strings.CutSuffix(name, packed); ok && strings.Contains(rest, ".") {
			return rest
		}
	}
	return name
}

func (l location) folders() []string { return l.parts[:max(len(l.parts)-1, 0)] }

func digitsOf(text string) string {
	return strings.Map(func(r rune) rune {
		if r < '0' || r > '9' {
			return -1
		}
		return r
	}, text)
}

// sharedEnd counts the last folders that are these. It ignores punctuation, since a download may change colons.
func (l location) sharedEnd(folders []string) int {
	own := l.folders()
	n := 0
	for n < len(own) && n < len(folders) && headerKey(own[len(own)-1-n]) == headerKey(folders[len(folders)-1-n]) {
		n++
	}
	return n
}

func (l location) endsIn(folders []string) bool { return l.sharedEnd(folders) == len(folders) }

func sharedStart(a, b []string) int {
	n := 0
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// delivery is the files at hand.
type delivery struct {
	entries []*entry
	byName  map[string][]*entry
	// unmet lists the manifests of periods of which there is no file.
	unmet []string
}

func newDelivery(entries []*entry) *delivery {
	d := &delivery{entries: entries, byName: map[string][]*entry{}}
	for _, e := range entries {
		d.byName[e.place.name()] = append(d.byName[e.place.name()], e)
	}
	return d
}

// find returns the file that a manifest lists, or nil. It is beside the manifest, or where the list says.
func (d *delivery) find(m *manifest, part location) *entry {
	home := m.file.place.folders()
	var best *entry
	var bestScore []int
	for _, e := range d.byName[part.name()] {
		shared := sharedStart(e.place.folders(), home)
		beside := shared == len(home) && shared == len(e.place.folders())
		// A namesake in another export's folder is no part of this one. AWS keeps metadata/P beside data/P.
		near := shared == len(home) || e.place.period != "" && shared >= strings.Count(e.place.export, "/")-1 ||
			m.version != "" && e.place.endsIn(strings.Split(m.version, "/"))
		samePeriod := e.place.period == "" || part.period == "" || e.place.period == part.period
		score := []int{e.place.sharedEnd(part.folders()), shared}
		if (beside || near && samePeriod && e.place.endsIn(part.below)) && slices.Compare(score, bestScore) > 0 {
			best = e
			bestScore = score
		}
	}
	return best
}

// selectVersions returns the files that are not of the latest version of their export.
func (d *delivery) selectVersions(manifests []*manifest) (map[*entry]bool, error) {
	outdated := map[*entry]bool{}
	exports := map[string][]*manifest{}
	for _, m := range manifests {
		for _, part := range m.parts {
			if e := d.find(m, part); e != nil {
				outdated[e] = true
			}
		}
		if m.holdsCosts() {
			exports[m.export] = append(exports[m.export], m)
		}
	}
	current := map[*entry]bool{}
	for _, name := range slices.Sorted(maps.Keys(exports)) {
		latest, err := d.latestOf(exports[name])
		if err != nil {
			return nil, err
		}
		parts, err := d.partsOf(latest, exports[name])
		if err != nil {
			return nil, err
		}
		for _, e := range parts {
			current[e] = true
		}
		for _, e := range d.entries {
			if len(parts) > 0 && isLeftOver(e, parts[0]) {
				outdated[e] = true
			}
		}
	}
	maps.DeleteFunc(outdated, func(e *entry, _ bool) bool { return current[e] })
	return outdated, checkOneVersion(d.entries, outdated, current)
}

// isCopy reports whether two manifests are of one version. AWS delivers each to two folders.
func (d *delivery) isCopy(a, b *manifest) bool {
	return a.version == b.version && (a.version != "" || d.find(a, a.parts[0]) == d.find(b, b.parts[0]))
}

func (d *delivery) latestOf(versions []*manifest) (*manifest, error) {
	latest := slices.MaxFunc(versions, func(a, b *manifest) int { return cmp.Compare(a.rank, b.rank) })
	for _, other := range versions {
		switch {
		case other == latest:
		case other.dataset != latest.dataset:
			return nil, &Error{Path: latest.file.path, Err: fmt.Errorf(
				"it lists %s, and %s lists the same charges as %s; name the directory of only one",
				latest.dataset, other.file.path, other.dataset)}
		case d.isCopy(other, latest):
		case other.rank == latest.rank || other.rank == "" && latest.rank != latestRank:
			return nil, &Error{Path: latest.file.path, Err: fmt.Errorf(
				"%s lists another version of the same export, and nothing shows which is later; "+
					"name the directory of only one", other.file.path)}
		}
	}
	return latest, nil
}

// partsOf fails if a part is missing, unless nothing at all of that period is at hand.
func (d *delivery) partsOf(latest *manifest, versions []*manifest) ([]*entry, error) {
	var parts []*entry
	var missing []location
	for _, part := range latest.parts {
		if e := d.find(latest, part); e != nil {
			parts = append(parts, e)
		} else {
			missing = append(missing, part)
		}
	}
	if len(missing) == 0 {
		return parts, nil
	}
	atHand := len(parts) > 0 || len(versions) > 1 || slices.ContainsFunc(d.entries, func(e *entry) bool {
		return e.place.period != "" && e.place.period == missing[0].period
	})
	if !atHand {
		d.unmet = append(d.unmet, latest.file.path)
		return nil, nil
	}
	return nil, &Error{Path: latest.file.path, Err: fmt.Errorf(
		"%d of the %d parts that it lists are not here, such as %q; fetch them, or name the files to read",
		len(missing), len(latest.parts), strings.Join(missing[0].parts, "/"))}
}

// isLeftOver reports whether a file stands where only a current part should: in its period's
// folder, or beside it under another part number.
func isLeftOver(e, part *entry) bool {
	if part.place.period != "" {
		return e.place.period == part.place.period && e.place.export == part.place.export
	}
	unnumbered := func(e *entry) string { return partNumber.ReplaceAllString(e.place.name(), "-.") }
	return slices.Equal(e.place.folders(), part.place.folders()) && unnumbered(e) == unnumbered(part)
}

// checkOneVersion refuses several versions of a period that have no manifest to choose between them.
func checkOneVersion(entries []*entry, outdated, current map[*entry]bool) error {
	type slot struct{ export, period, name string }
	first := map[slot]*entry{}
	for _, e := range entries {
		if e.named || outdated[e] || current[e] || e.place.period == "" {
			continue
		}
		key := slot{e.place.export, e.place.period, e.place.name()}
		if e.place.isVersioned() {
			key.name = ""
		}
		if other := first[key]; other == nil {
			first[key] = e
		} else if other.place.version() != e.place.version() {
			return &Error{Path: e.path, Err: fmt.Errorf(
				"%s is another version of the same period's export, and no manifest says which is the latest; "+
					"name only that one", other.path)}
		}
	}
	return nil
}
