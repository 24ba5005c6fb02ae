//go:build compat

package compat

import (
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

func TestReleasedMessagesRemain(t *testing.T) {
	for _, r := range releases(t) {
		t.Run(r.name(), func(t *testing.T) {
			runTool(t, harness.Root(), "buf", "breaking", "proto", "--against", r.path(protoFile))
		})
	}
}

func TestReleasedRoutesRemain(t *testing.T) {
	present := harness.File(t, openAPIFile, harness.Up(t, "").Must(http.MethodGet, "/openapi.json", ""))
	// By default oasdiff lets a parameter, an optional field or a schema's name go.
	levels := filepath.Join(harness.Root(), "e2e", "compat", "oasdiff-levels.txt")
	for _, r := range releases(t) {
		t.Run(r.name(), func(t *testing.T) {
			runTool(t, harness.Root(), "oasdiff", "breaking", r.path(openAPIFile), present,
				"--severity-levels", levels, "--fail-on", "ERR", "--format", "singleline")
		})
	}
}

func TestReleasedGoPackagesRemain(t *testing.T) {
	for _, r := range releases(t) {
		t.Run(r.name(), func(t *testing.T) {
			baselines := os.DirFS(r.path(packagesFolder))
			check(t, fs.WalkDir(baselines, ".", func(name string, entry fs.DirEntry, err error) error {
				if err != nil || entry.IsDir() {
					return err
				}
				path := publicPackages + strings.TrimSuffix(name, filepath.Ext(name))
				changes := runTool(t, harness.Root(), "apidiff", "-incompatible", r.path(packagesFolder, name), path)
				if changes != "" {
					t.Errorf("%s:\n%s", path, changes)
				}
				return nil
			}))
		})
	}
}
