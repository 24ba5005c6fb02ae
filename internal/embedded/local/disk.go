package local

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const diskCheckEvery = 500 * time.Millisecond

// GuardDisk refuses new usage while the disk of the embedded NATS has less than reserve bytes free. It runs until
// ctx ends. A full disk would stop JetStream permanently, and leave ClickHouse no room to store what is waiting.
func (d *Servers) GuardDisk(ctx context.Context, dir string, reserve uint64) error {
	for {
		var disk syscall.Statfs_t
		if err := syscall.Statfs(dir, &disk); err != nil {
			return fmt.Errorf("read the free space of %s: %w", dir, err)
		}
		free := disk.Bavail * uint64(disk.Bsize)
		switch changed, err := d.Deployment.Bus.SetClosed(ctx, bus.DiskFull, free < reserve); {
		case err != nil:
			return err
		case changed && free < reserve:
			d.Deployment.Log.Error("the disk is nearly full: usage is refused until there is room",
				"free_bytes", free, "reserve_bytes", reserve)
		case changed:
			d.Deployment.Log.Info("the disk has room again: usage is accepted", "free_bytes", free)
		}
		if err := bus.Sleep(ctx, diskCheckEvery); err != nil {
			return err
		}
	}
}
