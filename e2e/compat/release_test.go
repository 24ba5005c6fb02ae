package compat

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// The files of a baseline. The tests of cmd/headroom read commands.json.
const (
	protoFile         = "proto.binpb.gz"
	openAPIFile       = "openapi.json"
	commandsFile      = "commands.json"
	catalogSchemaFile = "catalog.schema.json"
	packagesFolder    = "pkg"
	backupFile        = "backup.tar.gz"
	dataFile          = "data.tar.gz"
	inputsFolder      = "inputs"
	transcriptFile    = "transcript.json"
)

// release is the absolute path of a baseline's folder.
type release string

func releasesFolder() string { return filepath.Join(harness.Root(), "e2e", "compat", "releases") }

func (r release) name() string { return filepath.Base(string(r)) }

func (r release) path(names ...string) string {
	return filepath.Join(string(r), filepath.Join(names...))
}

func (r release) read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(r.path(name))
	check(t, err)
	return string(text)
}

// releases returns every baseline.
func releases(t *testing.T) []release {
	t.Helper()
	entries, err := os.ReadDir(releasesFolder())
	if err != nil || len(entries) == 0 {
		t.Fatalf("there is no baseline: %v", err)
	}
	var all []release
	for _, entry := range entries {
		all = append(all, release(filepath.Join(releasesFolder(), entry.Name())))
	}
	return all
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
