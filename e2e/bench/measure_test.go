package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// processTree returns a process and its children.
func processTree(pid int) []string {
	pids := []string{strconv.Itoa(pid)}
	for _, list := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))) {
		text, _ := os.ReadFile(list) // a thread may have ended
		pids = append(pids, strings.Fields(string(text))...)
	}
	return pids
}

// consumption returns the CPU time that processes have used, and their resident memory.
func consumption(pids []string) (cpu time.Duration, resident int) {
	for _, pid := range pids {
		_, rest, _ := strings.Cut(string(must(os.ReadFile("/proc/"+pid+"/stat"))), ") ")
		fields := strings.Fields(rest)
		number := func(i int) int { return must(strconv.Atoi(fields[i-3])) } // numbered as in proc(5)
		cpu += time.Duration(number(14)+number(15)) * 10 * time.Millisecond
		resident += number(24) * os.Getpagesize()
	}
	return cpu, resident
}

// run holds the measurements of one run.
type run struct {
	records int
	elapsed time.Duration
	cpu     time.Duration
	// resident samples the memory of all processes, ten times a second.
	resident  []int
	diskBytes int64
}

func (r run) rate() float64 { return float64(r.records) / r.elapsed.Seconds() }

// measure records the time, CPU and memory that a process and its children use during work, which returns how many
// records it sent.
func measure(pid int, work func() int) (r run) {
	pids := processTree(pid)
	done := make(chan struct{})
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for ticks := time.Tick(100 * time.Millisecond); ; {
			_, resident := consumption(pids)
			r.resident = append(r.resident, resident)
			select {
			case <-ticks:
			case <-done:
				return
			}
		}
	}()
	before, _ := consumption(pids)
	started := time.Now()
	records := work()
	elapsed := time.Since(started)
	after, _ := consumption(pids)
	close(done)
	<-stopped
	r.records = records
	r.elapsed = elapsed
	r.cpu = after - before
	return r
}

func median(runs []run, of func(run) float64) (middle, lowest, highest float64) {
	values := make([]float64, len(runs))
	for i, r := range runs {
		values[i] = of(r)
	}
	slices.Sort(values)
	return values[len(values)/2], values[0], values[len(values)-1]
}

func percentile(times []time.Duration, percent int) time.Duration {
	slices.Sort(times)
	return times[(len(times)*percent+99)/100-1].Round(100 * time.Microsecond)
}

// report prints a row of medians, and returns the median rate.
func report(name string, runs []run, against float64) float64 {
	rate, slowest, fastest := median(runs, run.rate)
	cpu, _, _ := median(runs, func(r run) float64 { return r.cpu.Seconds() / float64(r.records) * 1e6 })
	_, _, peak := median(runs, func(r run) float64 { return float64(slices.Max(r.resident)) / 1e6 })
	_, _, disk := median(runs, func(r run) float64 { return float64(r.diskBytes) / float64(r.records) })
	row := fmt.Sprintf("%-34s %9.0f/s (%.0f to %.0f), %.2f CPU s a million, %.0f MB", name, rate, slowest, fastest, cpu,
		peak)
	if disk > 0 {
		row += fmt.Sprintf(", %.1f bytes a record", disk)
	}
	if against > 0 {
		row += fmt.Sprintf(", %.0f%%", 100*rate/against)
	}
	fmt.Println(row)
	return rate
}
