//go:build compat || record

package compat

import (
	"path/filepath"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

// publicPackages starts the import path of every public package.
const publicPackages = "github.com/headroom-metering/headroom/pkg/"

// runTool runs one of the tools that the Makefile builds, in a checkout, and returns what it printed.
func runTool(t *testing.T, checkout, name string, args ...string) string {
	t.Helper()
	env := []string{"GOWORK=off"}
	tool := harness.StartProgram(t, checkout, filepath.Join(harness.Root(), "bin", name), env, args...)
	if tool.Wait() != 0 {
		t.Fatalf("%s failed:\n%s%s", name, tool.Stdout(), tool.Stderr())
	}
	return tool.Stdout()
}
