// Command libraries measures Headroom's JSON scanner and xlsx reader beside the libraries that could replace them,
// and prints the results as Markdown. It is a module of its own, so that the product depends on neither library.
//
//	GOWORK=off go -C e2e/libraries run .
//
// Every run is a child process, which gives it its own CPU time and peak memory. The readers take turns, so that
// other load on the machine affects them alike.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

// comparison is one input, and the readers that are measured on it.
type comparison struct {
	name    string
	write   func(path string) error
	readers []reader
}

// reader returns a summary of what it read. The readers of one comparison must agree on it.
type reader struct {
	name string
	read func(path string) (summary string, err error)
}

var comparisons = slices.Concat(jsonComparisons, workbookComparisons)

func main() {
	rounds := flag.Int("rounds", 5, "how many times each reader runs")
	flag.Parse()
	var err error
	if flag.NArg() == 3 {
		err = runAsChild(flag.Arg(0), flag.Arg(1), flag.Arg(2))
	} else {
		err = printTable(max(1, *rounds))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// writeTask is the child's task that writes the input. Any other task is the name of a reader.
const writeTask = "write"

func runAsChild(comparisonName, task, path string) error {
	for _, c := range comparisons {
		if c.name != comparisonName {
			continue
		}
		if task == writeTask {
			return c.write(path)
		}
		for _, r := range c.readers {
			if r.name == task {
				summary, err := r.read(path)
				fmt.Print(summary)
				return err
			}
		}
	}
	return fmt.Errorf("%q has no task %q", comparisonName, task)
}

func printTable(rounds int) error {
	dir, err := os.MkdirTemp("", "headroom-libraries-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	fmt.Println("| input | reader | CPU, median (range) | peak memory |\n|---|---|--:|--:|")
	for _, c := range comparisons {
		if err := c.measure(filepath.Join(dir, "input"), rounds); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	return nil
}

func (c comparison) measure(path string, rounds int) error {
	if _, err := startChild(c.name, writeTask, path); err != nil {
		return err
	}
	cpu := make([][]time.Duration, len(c.readers))
	peakBytes := make([]int64, len(c.readers))
	var summary string
	for range rounds {
		for i, r := range c.readers {
			run, err := startChild(c.name, r.name, path)
			if err != nil {
				return err
			}
			if run.summary == "" || summary != "" && run.summary != summary {
				return fmt.Errorf("%s read %q, and the reader before it %q", r.name, run.summary, summary)
			}
			summary = run.summary
			cpu[i] = append(cpu[i], run.cpu)
			peakBytes[i] = max(peakBytes[i], run.peakBytes)
		}
	}
	for i, r := range c.readers {
		slices.Sort(cpu[i])
		fmt.Printf("| %s | %s | %.2f s (%.2f–%.2f) | %d MB |\n", c.name, r.name,
			cpu[i][rounds/2].Seconds(), cpu[i][0].Seconds(), cpu[i][rounds-1].Seconds(), peakBytes[i]/1e6)
	}
	return nil
}

type result struct {
	summary   string
	cpu       time.Duration
	peakBytes int64
}

// startChild runs one task in a child process and waits for it.
func startChild(comparisonName, task, path string) (result, error) {
	self, err := os.Executable()
	if err != nil {
		return result{}, err
	}
	child := exec.CommandContext(context.Background(), self, comparisonName, task, path) //nolint:gosec // this program
	child.Stderr = os.Stderr
	output, err := child.Output()
	if err != nil {
		return result{}, fmt.Errorf("%s: %w", task, err)
	}
	state := child.ProcessState
	peakBytes := state.SysUsage().(*syscall.Rusage).Maxrss
	if runtime.GOOS != "darwin" {
		peakBytes *= 1024
	}
	return result{strings.TrimSpace(string(output)), state.UserTime() + state.SystemTime(), peakBytes}, nil
}
