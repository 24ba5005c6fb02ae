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

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// emit receives one figure. part is the label, if any, that names the disk or interface that it belongs to.
type emit func(metric, decimal string, part label) error

func whole(n uint64) string { return strconv.FormatUint(n, 10) }

func (c *Config) readHost(ctx context.Context, yield func(*sample) error) error {
	take := func(metric, decimal string, part label) error {
		value, err := exact.ParseQuantity(decimal)
		if err != nil {
			return fmt.Errorf("%s: %w", metric, err)
		}
		return yield(&sample{metric: metric, labels: []label{part}, part: part.Value, value: value})
	}
	for _, reader := range []struct {
		metrics []string
		read    func(context.Context, emit) error
	}{
		{[]string{"cpu", "cpus"}, readCPU}, {[]string{"memory", "memory_total"}, readMemory},
		{[]string{"disk"}, c.readDisks}, {[]string{"network_sent", "network_received"}, c.readNetwork},
	} {
		if !slices.ContainsFunc(reader.metrics, c.wants) {
			continue
		}
		if err := reader.read(ctx, take); err != nil {
			return fmt.Errorf("read the host's %s: %w", reader.metrics[0], err)
		}
	}
	return nil
}

func readCPU(ctx context.Context, emit emit) error {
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
	return errors.Join(emit("cpu", busy, label{}), emit("cpus", strconv.Itoa(count), label{}))
}

func readMemory(ctx context.Context, emit emit) error {
	memory, err := mem.VirtualMemoryWithContext(ctx)
	if err != nil {
		return fmt.Errorf("read the memory in use: %w", err)
	}
	return errors.Join(emit("memory", whole(memory.Total-min(memory.Available, memory.Total)), label{}),
		emit("memory_total", whole(memory.Total), label{}))
}

func (c *Config) readDisks(ctx context.Context, emit emit) error {
	mounts := c.Disks
	if mounts == nil {
		mounts = []string{"/"}
	}
	for _, mount := range mounts {
		space, err := disk.UsageWithContext(ctx, mount)
		if err == nil {
			err = emit("disk", whole(space.Used), label{Name: "mount", Value: mount})
		}
		if err != nil {
			return fmt.Errorf("%s: %w", mount, err)
		}
	}
	return nil
}

// readNetwork reports each interface as its own counter. A sum would drop when an
// interface is removed, and that would be counted as a counter restart.
func (c *Config) readNetwork(ctx context.Context, emit emit) error {
	interfaces, err := net.IOCountersWithContext(ctx, true)
	if err != nil {
		return fmt.Errorf("read the network's counters: %w", err)
	}
	for _, one := range interfaces {
		loopback := one.Name == "lo" || one.Name == "lo0"
		wanted := slices.Contains(c.Interfaces, one.Name) || c.Interfaces == nil && !loopback
		if !wanted {
			continue
		}
		part := label{Name: "interface", Value: one.Name}
		err := errors.Join(emit("network_sent", whole(one.BytesSent), part),
			emit("network_received", whole(one.BytesRecv), part))
		if err != nil {
			return err
		}
	}
	return nil
}
