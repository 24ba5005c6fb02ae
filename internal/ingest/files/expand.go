package files

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Bounds on what Expand lists.
const (
	maxEntries        = 100_000
	maxDirectoryDepth = 32
	peekBytes         = 16 << 10
	shownLeftOut      = 5
)

// Expand turns directories and zip archives into the paths that ReadFile takes. They come in the order
// given, and within each by name. Any error is an *Error.
//
// It leaves out manifests, files that can't be usage, and the versions of an export that a manifest shows to be
// outdated. A file that is named itself is kept, unless it is a manifest.
// It tells Notice what it leaves out.
func (o Options) Expand(paths []string) ([]string, error) {
	var l listing
	for _, path := range paths {
		if err := l.addNamed(path); err != nil {
			return nil, err
		}
	}
	d := newDelivery(l.entries)
	outdated, err := d.selectVersions(l.manifests)
	if err != nil {
		return nil, err
	}
	var kept, superseded []string
	for _, e := range l.entries {
		if outdated[e] && !e.named {
			superseded = append(superseded, e.path)
		} else {
			kept = append(kept, e.path)
		}
	}
	if len(kept) == 0 && len(paths) > 0 {
		return nil, &Error{Path: paths[0], Err: errors.New("it is a manifest; name the export's directory")}
	}
	o.noteLeftOut("files that don't look like usage", l.strays)
	o.noteLeftOut("files that the export's latest manifest doesn't list", superseded)
	o.noteLeftOut("manifests none of whose parts are here", d.unmet)
	return kept, nil
}

func (o Options) noteLeftOut(why string, paths []string) {
	if len(paths) == 0 || o.Notice == nil {
		return
	}
	shown := fmt.Sprintf("%q", paths[:min(len(paths), shownLeftOut)])
	o.Notice(fmt.Sprintf("%s are left out (%d), such as %s", why, len(paths), shown[1:len(shown)-1]))
}

// entry is a file that may hold usage.
type entry struct {
	path string
	// place is its absolute path.
	place location
	named bool
}

type listing struct {
	entries   []*entry
	manifests []*manifest
	strays    []string
	seen      int
}

func (l *listing) addNamed(path string) error {
	info, err := os.Stat(path)
	if path == "-" || err != nil || !info.IsDir() && !info.Mode().IsRegular() {
		// It is a pipe, an archive's member, or a fault for ReadFile to report.
		l.entries = append(l.entries, &entry{path: path, named: true})
		return nil //nolint:nilerr // As above.
	}
	entries := len(l.entries)
	manifests := len(l.manifests)
	if info.IsDir() {
		err = l.addDirectory(path, 0)
	} else {
		err = l.addFile(path, true)
	}
	if err == nil && len(l.entries) == entries && len(l.manifests) == manifests {
		err = errors.New("it holds no usage file")
	}
	if _, placed := errors.AsType[*Error](err); err != nil && !placed {
		return &Error{Path: path, Err: err}
	}
	return err
}

func (l *listing) count() error {
	l.seen++
	if l.seen > maxEntries {
		return fmt.Errorf("it holds more than the limit of %d files; name a part of it", maxEntries)
	}
	return nil
}

// addDirectory follows links, since skipping one would lose usage.
func (l *listing) addDirectory(dir string, depth int) error {
	if depth > maxDirectoryDepth {
		return fmt.Errorf("its directories nest more than %d deep, or a link makes a loop", maxDirectoryDepth)
	}
	children, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, child := range children {
		if err := l.count(); err != nil {
			return err
		}
		if isIgnored(child.Name()) {
			continue
		}
		path := filepath.Join(dir, child.Name())
		info, err := os.Stat(path)
		switch {
		case err != nil:
		case info.IsDir():
			err = l.addDirectory(path, depth+1)
		case info.Mode().IsRegular() && info.Size() > 0:
			err = l.addFile(path, false)
		default:
			l.strays = append(l.strays, path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *listing) addFile(path string, named bool) error {
	handle, err := os.Open(path)
	if err != nil && named {
		l.entries = append(l.entries, &entry{path: path, named: true})
		return nil // ReadFile reports it.
	} else if err != nil {
		return err
	}
	defer handle.Close()
	info, err := handle.Stat()
	if err != nil {
		return err
	}
	if archive := asArchive(handle, info.Size()); archive != nil {
		return l.addArchive(path, archive)
	}
	return l.add(&entry{path: path, named: named}, handle)
}

func (l *listing) addArchive(path string, archive *zip.Reader) error {
	members := slices.SortedFunc(slices.Values(archive.File), func(a, b *zip.File) int {
		return strings.Compare(memberName(a), memberName(b))
	})
	for i, member := range members {
		if err := l.count(); err != nil {
			return err
		}
		name := memberName(member)
		if member.UncompressedSize64 == 0 || isIgnored(name) {
			continue
		}
		if i > 0 && name == memberName(members[i-1]) {
			return &Error{Path: path, Err: fmt.Errorf("it has two members named %q; unpack it first", name)}
		}
		e := &entry{path: path + "/" + name}
		content, err := openMember(member)
		if err != nil {
			return &Error{Path: e.path, Err: err}
		}
		err = l.add(e, content)
		_ = content.Close()
		if err != nil {
			return err
		}
	}
	return nil
}

// add sorts a file into usage, a manifest or a stray.
func (l *listing) add(e *entry, content io.Reader) error {
	absolute, err := filepath.Abs(e.path)
	if err != nil {
		return err
	}
	e.place = locate(filepath.ToSlash(absolute))
	head, err := io.ReadAll(io.LimitReader(content, peekBytes))
	if err != nil {
		return &Error{Path: e.path, Err: err}
	}
	name := strings.ToLower(e.place.name())
	isObject := bytes.HasPrefix(bytes.TrimLeft(head, byteOrderMark+" \t\r\n"), []byte("{"))
	if isObject && strings.Contains(name, "manifest") {
		found, err := readManifest(e, io.MultiReader(bytes.NewReader(head), content))
		switch {
		case err != nil && !e.named:
			return &Error{Path: e.path, Err: err}
		case found != nil:
			l.manifests = append(l.manifests, found)
			return nil
		case !e.named && path.Ext(name) == ".json":
			l.strays = append(l.strays, e.path)
			return nil
		}
	}
	if e.named || mayHoldUsage(name, head) {
		l.entries = append(l.entries, e)
	} else {
		l.strays = append(l.strays, e.path)
	}
	return nil
}

// isIgnored matches what file managers, editors and AWS's Athena integration leave beside the data.
func isIgnored(name string) bool {
	for part := range strings.SplitSeq(name, "/") {
		hidden := strings.HasPrefix(part, ".") && part != "." && part != ".."
		if hidden || strings.HasPrefix(part, "~$") || part == "__MACOSX" || part == "cost_and_usage_data_status" {
			return true
		}
	}
	return false
}

var (
	usageExtensions = strings.Fields(".csv .tsv .jsonl .ndjson .parquet .xlsx .xls .ods .gz .zip .zst .bz2 .xz .avro")
	otherExtensions = strings.Fields(".md .yaml .yml .sql .pdf .html .png .jpg .docx .py .sh .ps1 .ipynb .ini .toml")
	// timeInText matches a date, or an epoch time of these decades.
	timeInText = regexp.MustCompile(`\d{4}-?\d\d-?\d\d|\d\d?[/.]\d\d?[/.]\d\d|\b1\d{9}`)
)

// mayHoldUsage errs towards yes: a stray that is read is refused aloud, but a part that is left out lowers the bill.
func mayHoldUsage(name string, head []byte) bool {
	switch extension := path.Ext(name); {
	case slices.Contains(usageExtensions, extension):
		return true
	case slices.Contains(otherExtensions, extension),
		strings.HasPrefix(name, "readme"), strings.HasPrefix(name, "licen"):
		return false
	}
	for _, magic := range [...]string{"\x1f\x8b", "PAR1", "PK\x03\x04"} {
		if bytes.HasPrefix(head, []byte(magic)) {
			return true
		}
	}
	head = bytes.TrimLeft(bytes.ReplaceAll(head, []byte{0}, nil), "\xef\xbb\xbf\xff\xfe") // As good as decoding it.
	if !timeInText.Match(head) && len(head) < peekBytes/4 {
		return false
	}
	tableLines := 0
	for line := range bytes.FieldsFuncSeq(head, func(r rune) bool { return r == '\r' || r == '\n' }) {
		if bytes.ContainsAny(line, ",;\t|") {
			tableLines++
		}
	}
	return isJSON(head) || tableLines > 1 || tableLines == 1 && len(head) >= peekBytes/4
}
