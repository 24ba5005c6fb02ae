package chserver

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/ebitengine/purego"
	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

const (
	// childArgument marks the child. The library and the directory follow it.
	childArgument = "__clickhouse"
	// lifelineFD is a pipe whose other end only the parent holds. The child reads EOF from it when the parent exits.
	lifelineFD = 3
	// serveQuery opens the port and then never returns: `clickhouse local` exits with its last query.
	serveQuery = "SYSTEM START LISTEN TCP; " +
		"SELECT count() FROM numbers(1000000000) WHERE sleepEachRow(1) SETTINGS max_block_size=1"
)

// RunChild runs ClickHouse and never returns, if this process is a child that Start
// spawned. Otherwise it returns at once. Call it first in main and in TestMain.
func RunChild() {
	if len(os.Args) != 4 || os.Args[1] != childArgument {
		return
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.NewFile(lifelineFD, "lifeline"))
		die()
	}()
	fmt.Fprintln(os.Stderr, serve(os.Args[2], os.Args[3]))
	os.Exit(1)
}

// die kills this process, which skips the library's exit handlers: they would wait for
// running queries. Every acknowledged insert is already on disk.
func die() { _ = syscall.Kill(os.Getpid(), syscall.SIGKILL) }

// pretendInteractive attaches an unused terminal to standard input. Unless it is interactive, `clickhouse
// local` aborts on any exception that escapes a connection's thread, such as a login to an unknown database.
func pretendInteractive() bool {
	terminal, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY, 0)
	return err == nil && unix.Dup2(terminal, 0) == nil && term.IsTerminal(0)
}

// serve runs `clickhouse local` and returns why it stopped.
func serve(libraryPath, dir string) error {
	library, err := purego.Dlopen(libraryPath, purego.RTLD_NOW|purego.RTLD_LOCAL)
	if err != nil {
		return fmt.Errorf("load the ClickHouse library: %w", err)
	}
	queryAddress, queryErr := purego.Dlsym(library, "chdb_query_cmdline")
	errorAddress, errorErr := purego.Dlsym(library, "chdb_result_error")
	if err := errors.Join(queryErr, errorErr); err != nil {
		return fmt.Errorf("%s is not the chDB library: %w", libraryPath, err)
	}
	var query func(argc int32, argv **byte) uintptr
	var resultError func(result uintptr) string
	purego.RegisterFunc(&query, queryAddress)
	purego.RegisterFunc(&resultError, errorAddress)

	arguments := []string{
		"clickhouse",
		"-C",
		filepath.Join(dir, configFile),
		"--path=" + filepath.Join(dir, dataDir),
		"--query",
		serveQuery,
	}
	if pretendInteractive() {
		arguments = append(arguments, "--interactive", "--progress=off", "--progress-table=off", "--disable_suggestion",
			"--history_file="+filepath.Join(dir, "history"))
	}
	var pinner runtime.Pinner
	defer pinner.Unpin()
	argv := make([]*byte, len(arguments)+1)
	for i, argument := range arguments {
		argv[i] = &append([]byte(argument), 0)[0]
		pinner.Pin(argv[i])
	}
	pinner.Pin(&argv[0])
	if result := query(int32(len(arguments)), &argv[0]); result != 0 {
		return fmt.Errorf("ClickHouse stopped: %s", resultError(result))
	}
	return errors.New("ClickHouse stopped")
}
