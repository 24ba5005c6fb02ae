// Package bench measures the built binary against the bare broker and database.
// It reads /proc, so it runs on Linux. docs/performance.md has the method.
package bench
