// Package chtest gives a test binary one real ClickHouse.
//
//	func TestMain(m *testing.M) { chtest.Main(m) }
//
// Tests share the engine, so each should work in a Database of its own.
package chtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"os"
	"sync"
	"testing"

	"github.com/ClickHouse/clickhouse-go/v2"
	"go.uber.org/goleak"

	"github.com/headroom-metering/headroom/internal/embedded/chserver"
)

var (
	inMain  bool
	dir     string
	running *chserver.Engine

	library = sync.OnceValues(func() (string, error) {
		return chserver.Fetch(context.Background(), chserver.FetchOptions{Progress: os.Stderr})
	})
	start = sync.OnceValue(func() error {
		path, err := library()
		if err != nil {
			return err
		}
		dir, err = os.MkdirTemp("", "headroom-chtest-")
		if err != nil {
			return err
		}
		running, err = chserver.Start(context.Background(), chserver.Options{Library: path, Dir: dir})
		return err
	})
)

// Main runs the tests, stops the engine if one of them used it, and exits. It fails if a goroutine outlives them.
func Main(m *testing.M) {
	chserver.RunChild()
	inMain = true
	code := m.Run()
	var err error
	if running != nil {
		err = running.Close()
	}
	err = errors.Join(err, os.RemoveAll(dir))
	if err == nil && code == 0 {
		// Downloading the engine leaves a connection open for reuse.
		http.DefaultClient.CloseIdleConnections()
		err = goleak.Find()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// Library returns the engine's library, for a test that starts its own.
func Library(tb testing.TB) string {
	tb.Helper()
	path, err := library()
	if err != nil {
		tb.Fatal(err)
	}
	return path
}

// DSN returns the shared engine's address, starting it on first use.
func DSN(tb testing.TB) string {
	tb.Helper()
	if !inMain {
		tb.Fatal("call chtest.Main from TestMain")
	}
	if err := start(); err != nil {
		tb.Fatal(err)
	}
	return running.DSN()
}

// Database makes an empty database for as long as a test runs, and returns a DSN that names it.
func Database(tb testing.TB) string {
	tb.Helper()
	options, err := clickhouse.ParseDSN(DSN(tb))
	if err != nil {
		tb.Fatal(err)
	}
	connection, err := clickhouse.Open(options)
	if err != nil {
		tb.Fatal(err)
	}
	name := "test_" + rand.Text()
	tb.Cleanup(func() {
		// A long run makes thousands of databases, and the engine would keep every table open.
		err := connection.Exec(context.WithoutCancel(tb.Context()), "DROP DATABASE IF EXISTS "+name+" SYNC")
		if err := errors.Join(err, connection.Close()); err != nil {
			tb.Error(err)
		}
	})
	if err := connection.Exec(tb.Context(), "CREATE DATABASE "+name); err != nil {
		tb.Fatal(err)
	}
	return DSN(tb) + "/" + name
}
