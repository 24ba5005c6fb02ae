package chserver_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/headroom-metering/headroom/internal/embedded/chserver"
	"github.com/headroom-metering/headroom/internal/embedded/chtest"
)

const parentArgument = "be-parent"

func TestMain(m *testing.M) {
	if len(os.Args) == 4 && os.Args[1] == parentArgument {
		e, err := chserver.Start(context.Background(), chserver.Options{Library: os.Args[2], Dir: os.Args[3]})
		if err != nil {
			panic(err)
		}
		fmt.Println(e.DSN())
		_, _ = io.Copy(io.Discard, os.Stdin)
		return
	}
	chtest.Main(m)
}

func start(t *testing.T, dir string) *chserver.Engine {
	t.Helper()
	e, err := chserver.Start(t.Context(), chserver.Options{Library: chtest.Library(t), Dir: dir})
	must(t, err)
	t.Cleanup(func() { must(t, e.Close()) })
	return e
}

func connect(t *testing.T, dsn string) clickhouse.Conn {
	t.Helper()
	options, err := clickhouse.ParseDSN(dsn)
	must(t, err)
	connection, err := clickhouse.Open(options)
	must(t, err)
	t.Cleanup(func() { _ = connection.Close() })
	return connection
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fill(t *testing.T, dsn string) {
	t.Helper()
	connection := connect(t, dsn)
	must(t, connection.Exec(t.Context(), "CREATE DATABASE kept"))
	must(t, connection.Exec(t.Context(), "CREATE TABLE kept.n (n UInt64) ENGINE = MergeTree ORDER BY n"))
	must(t, connection.Exec(t.Context(), "INSERT INTO kept.n SETTINGS async_insert=0 SELECT number FROM numbers(101)"))
}

func checkFilled(t *testing.T, dsn string) {
	t.Helper()
	var sum uint64
	must(t, connect(t, dsn).QueryRow(t.Context(), "SELECT sum(n) FROM kept.n").Scan(&sum))
	if sum != 5050 {
		t.Fatalf("sum = %d, want 5050", sum)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	deadline := time.After(time.Minute)
	for tick := time.Tick(10 * time.Millisecond); !holds(); {
		select {
		case <-tick:
		case <-deadline:
			t.Fatal("timed out waiting for " + what)
		}
	}
}

func TestRestartsAtTheSameAddressAndClosesCleanly(t *testing.T) {
	e := start(t, filepath.Join(t.TempDir(), "R&D <data>"))
	dsn := e.DSN()
	first := e.Pid()
	fill(t, dsn)
	if group, err := syscall.Getpgid(first); err != nil || group != first {
		t.Errorf("the child's process group is %d, %v; want its own", group, err)
	}
	must(t, syscall.Kill(first, syscall.SIGKILL))
	eventually(t, "a new child", func() bool { return e.Pid() != first })
	checkFilled(t, dsn)

	must(t, e.Close())
	if err := syscall.Kill(e.Pid(), 0); !errors.Is(err, syscall.ESRCH) {
		t.Fatalf("the child outlived Close: %v", err)
	}
}

func TestDiesWithAKilledParent(t *testing.T) {
	dir := t.TempDir()
	parent := exec.CommandContext(t.Context(), os.Args[0], parentArgument, chtest.Library(t), dir)
	_, err := parent.StdinPipe()
	must(t, err)
	output, err := parent.StdoutPipe()
	must(t, err)
	must(t, parent.Start())
	dsn, err := bufio.NewReader(output).ReadString('\n')
	must(t, err)
	fill(t, strings.TrimSpace(dsn))
	must(t, parent.Process.Kill())
	_ = parent.Wait()

	// The orphan holds the directory for as long as it lives.
	checkFilled(t, start(t, dir).DSN())
}

func TestOnlyThePasswordGetsIn(t *testing.T) {
	dir := t.TempDir()
	e := start(t, dir)
	pid := e.Pid()
	address, err := url.Parse(e.DSN())
	must(t, err)
	for _, login := range []string{"default:", "headroom:", "headroom:wrong"} {
		if connect(t, "clickhouse://"+login+"@"+address.Host).Exec(t.Context(), "SYSTEM STOP LISTEN TCP") == nil {
			t.Errorf("%q got in", login)
		}
	}
	if connect(t, e.DSN()+"/absent").Ping(t.Context()) == nil {
		t.Error("an unknown database was accepted")
	}
	password, _ := address.User.Password()
	for _, name := range []string{"config.xml", "users.xml"} {
		info, err := os.Stat(filepath.Join(dir, name))
		must(t, err)
		text, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		if info.Mode().Perm() != 0o600 || strings.Contains(string(text), password) {
			t.Errorf("%s has mode %v, or holds the password", name, info.Mode())
		}
	}
	must(t, connect(t, e.DSN()).Exec(t.Context(), "SELECT sleep(0.2)"))
	if e.Pid() != pid {
		t.Error("a refused login ended the child")
	}
}

func TestStartNamesWhatIsWrong(t *testing.T) {
	library := chtest.Library(t)
	held := t.TempDir()
	start(t, held)
	busy, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	defer busy.Close()
	for want, options := range map[string]chserver.Options{
		"in use by another process":   {Library: library, Dir: held},
		"address already in use":      {Library: library, Dir: t.TempDir(), Listen: busy.Addr().String()},
		"load the ClickHouse library": {Library: "engine.go", Dir: t.TempDir()},
	} {
		if _, err := chserver.Start(t.Context(), options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestSharedEngineKeepsDatabasesApart(t *testing.T) {
	for range 2 {
		connection := connect(t, chtest.Database(t))
		must(t, connection.Exec(t.Context(), "CREATE TABLE same (n UInt8) ENGINE = MergeTree ORDER BY n"))
	}
}
