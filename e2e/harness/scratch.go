package harness

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
)

var portsTried atomic.Int64

// FreeAddress returns a loopback address that nothing listens on. Its port is
// below those that the kernel hands out, so it stays free across a restart.
func FreeAddress(tb testing.TB) string {
	tb.Helper()
	const first, count = 12000, 20000
	// Test binaries that run side by side start far apart in the range.
	offset := int64(os.Getpid()) * 97
	for range count {
		address := fmt.Sprintf("127.0.0.1:%d", first+(offset+portsTried.Add(1))%count)
		listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
		if err == nil && listener.Close() == nil {
			return address
		}
	}
	tb.Fatal("no free port")
	return ""
}

// File writes a file in a temporary directory, and returns its path.
func File(tb testing.TB, name, text string) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil { //nolint:gosec // the test names it
		tb.Fatal(err)
	}
	return path
}
