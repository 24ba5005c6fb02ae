//go:build record

package compat

import (
	"encoding/json"
	"flag"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

var (
	releaseName = flag.String("release", "", "the name of the baseline to write")
	checkout    = flag.String("checkout", "", "the release's source, from which E2E_BINARY was built")
)

// TestRecord writes a new baseline, and checks that the release itself passes it.
func TestRecord(t *testing.T) {
	if *releaseName == "" || *checkout == "" {
		t.Fatal("run this with make baseline")
	}
	r := release(filepath.Join(releasesFolder(), *releaseName))
	// This fails if the baseline exists, since one is never rewritten.
	check(t, os.Mkdir(r.path(), 0o750))
	t.Cleanup(func() {
		if t.Failed() {
			check(t, os.RemoveAll(r.path()))
		}
	})
	recordInterfaces(t, r)
	recordTranscript(t, r, recordData(t, r))
	replay(t, r, openDataDirectory(t, r))
	replay(t, r, openBackup(t, r))
}

func recordInterfaces(t *testing.T, r release) {
	t.Helper()
	runTool(t, *checkout, "buf", "build", "proto", "--exclude-source-info", "--output", r.path(protoFile))
	r.write(t, openAPIFile, harness.Up(t, "").Must(http.MethodGet, "/openapi.json", ""))
	r.write(t, catalogSchemaFile, harness.Start(t, nil, "catalog", "schema").Succeed())
	r.write(t, commandsFile, jsonList(t, describeCommands(t, nil))+"\n")
	packages := harness.StartProgram(t, *checkout, "go", []string{"GOWORK=off"}, "list", "./pkg/...").Succeed()
	// This keeps the machine's directories out of what apidiff writes.
	t.Setenv("GOFLAGS", "-trimpath")
	for path := range strings.FieldsSeq(packages) {
		file := r.path(packagesFolder, strings.TrimPrefix(path, publicPackages)+".apidiff")
		check(t, os.MkdirAll(filepath.Dir(file), 0o750))
		runTool(t, *checkout, "apidiff", "-w", file, path)
	}
}

func (r release) write(t *testing.T, name, text string) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(r.path(name)), 0o750))
	check(t, os.WriteFile(r.path(name), []byte(text), 0o600))
}

// jsonList writes an array with an item on each line.
func jsonList[T any](t *testing.T, items []T) string {
	t.Helper()
	if len(items) == 0 {
		return "[]"
	}
	lines := make([]string, len(items))
	for i, item := range items {
		line, err := json.Marshal(item)
		check(t, err)
		lines[i] = string(line)
	}
	return "[\n" + strings.Join(lines, ",\n") + "\n]"
}
