package collect

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/shirou/gopsutil/v4/cpu"
	"github.com/shirou/gopsutil/v4/disk"
	"github.com/shirou/gopsutil/v4/mem"
	"github.com/shirou/gopsutil/v4/net"
	"golang.org/x/sys/unix"
)

func whole(n uint64) string { return strconv.FormatUint(n, 10) }

// figure makes a sample. part is the label, if any, that names the disk or interface that it belongs to.
func figure(metric, decimal string, part label) *sample {
	s := &sample{metric: metric, labels: []label{part}, part: part.Value}
	s.setValue(decimal)
	return s
}

func (c *Config) readHost(ctx context.Context, yield visitor) error {
	for _, reader := range []struct {
		metrics []string
		read    func(context.Context, visitor) error
	}{
		{[]string{"cpu", "cpus"}, readCPU}, {[]string{"memory", "memory_total"}, readMemory},
		{[]string{"disk"}, c.readDisks}, {[]string{"network_sent", "network_received"}, c.readNetwork},
	} {
		if !slices.ContainsFunc(reader.metrics, c.wants) {
			continue
		}
		if err := reader.read(ctx, yield); err != nil {
			return fmt.Errorf("read the host's %s: %w", reader.metrics[0], err)
		}
	}
	return nil
}

func readCPU(ctx context.Context, yield visitor) error {
	times, err := cpu.TimesWithContext(ctx, false)
	if err != nil || len(times) == 0 {
		return errors.Join(errors.New("the system gives no times"), err)
	}
	count, err := cpu.CountsWithContext(ctx, true)
	if err != nil {
		return fmt.Errorf("count the CPUs: %w", err)
	}
	// Stolen time went to another guest, and a guest's own is already in User.
	t := times[0]
	busy := strconv.FormatFloat(t.User+t.Nice+t.System+t.Irq+t.Softirq, 'f', 3, 64)
	return errors.Join(yield(figure("cpu", busy, label{})), yield(figure("cpus", strconv.Itoa(count), label{})))
}

func readMemory(ctx context.Context, yield visitor) error {
	memory, err := mem.VirtualMemoryWithContext(ctx)
	if err != nil {
		return fmt.Errorf("read the memory in use: %w", err)
	}
	used := memory.Total - min(memory.Available, memory.Total)
	return errors.Join(yield(figure("memory", whole(used), label{})),
		yield(figure("memory_total", whole(memory.Total), label{})))
}

func (c *Config) readDisks(ctx context.Context, yield visitor) error {
	mounts := c.Disks
	if mounts == nil {
		mounts = []string{"/"}
	}
	// Two mount points can show one file system.
	seen := map[uint64]bool{}
	for _, mount := range mounts {
		used, device, err := diskUsage(ctx, mount)
		s := figure("disk", whole(used), label{Name: "mount", Value: mount})
		switch {
		case err != nil:
			s.fault = fmt.Errorf("%s: %w", mount, err)
		case seen[device]:
			s.repeats = "mount"
		default:
			seen[device] = true
		}
		if err := yield(s); err != nil {
			return err
		}
	}
	return nil
}

// diskUsage returns the bytes in use on the file system at a path, and its device.
func diskUsage(ctx context.Context, path string) (used, device uint64, err error) {
	var status unix.Stat_t
	if err := unix.Stat(path, &status); err != nil {
		return 0, 0, fmt.Errorf("find its file system: %w", err)
	}
	space, err := disk.UsageWithContext(ctx, path)
	if err != nil {
		return 0, 0, fmt.Errorf("read the space in use: %w", err)
	}
	return space.Used, uint64(status.Dev), nil //nolint:unconvert // it has 32 bits on macOS
}

// readNetwork reports each interface as its own counter. A sum would drop when an
// interface is removed, and that would be counted as a counter restart.
func (c *Config) readNetwork(ctx context.Context, yield visitor) error {
	interfaces, err := net.IOCountersWithContext(ctx, true)
	if err != nil {
		return fmt.Errorf("read the network's counters: %w", err)
	}
	interfaces = slices.DeleteFunc(interfaces, func(one net.IOCountersStat) bool {
		if c.Interfaces != nil {
			return !slices.Contains(c.Interfaces, one.Name)
		}
		return one.Name == "lo" || one.Name == "lo0"
	})
	counted := c.Interfaces
	if counted == nil {
		for _, one := range interfaces {
			counted = append(counted, one.Name)
		}
		counted = outermost(sysfs(), counted)
	}
	for _, one := range interfaces {
		part := label{Name: "interface", Value: one.Name}
		sent := figure("network_sent", whole(one.BytesSent), part)
		received := figure("network_received", whole(one.BytesRecv), part)
		if !slices.Contains(counted, one.Name) {
			sent.repeats = part.Name
			received.repeats = part.Name
		}
		err := errors.Join(yield(sent), yield(received))
		if err != nil {
			return err
		}
	}
	return nil
}
