package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/platform/backup"
)

func backupCommand() *cobra.Command {
	return remoteCommand(&cobra.Command{
		Use:     "backup FILE",
		Short:   "Copy a running deployment into one file",
		Example: examples("backup headroom.tar.gz"),
		Args:    cobra.ExactArgs(1),
		Long: "Backup holds all usage acknowledged before it starts, with the catalogs, invoices, events and\n" +
			"tokens. FILE is replaced only once the new one is whole and checked.",
	}, func(ctx context.Context, r *remote, args []string) error {
		file, err := os.CreateTemp(filepath.Dir(args[0]), ".headroom-backup-")
		if err != nil {
			return fmt.Errorf("create the backup: %w", err)
		}
		defer os.Remove(file.Name())
		manifest, err := downloadBackup(ctx, r, file)
		err = errors.Join(err, file.Sync(), file.Close())
		if err == nil {
			err = os.Rename(file.Name(), args[0])
		}
		return show(r, map[string]time.Time{"time": manifest.Time}, err, func() {
			fmt.Fprintf(r.out, "Wrote %s, as of %s UTC.\n", args[0], formatTime(manifest.Time))
		})
	})
}

// downloadBackup checks a backup as it writes it.
func downloadBackup(ctx context.Context, r *remote, file io.Writer) (backup.Manifest, error) {
	download, err := r.client.GetBackup(ctx)
	if err != nil {
		return backup.Manifest{}, err
	}
	defer download.Close()
	manifest, err := backup.Verify(io.TeeReader(download, file))
	if err != nil {
		return manifest, fmt.Errorf("%w; the server's log may say why", err)
	}
	return manifest, nil
}

func restoreCommand() *cobra.Command {
	var stores storeFlags
	command := &cobra.Command{
		Use:     "restore FILE",
		Short:   "Fill an empty data directory, or empty servers, from a backup",
		Example: examples("restore headroom.tar.gz --data new-directory"),
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			manifest, err := backup.Verify(file)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			if _, err := file.Seek(0, io.SeekStart); err != nil {
				return fmt.Errorf("read the backup again: %w", err)
			}
			servers, err := stores.open(command.Context(), func(options deployment.Options) deployment.Options {
				options.Bus.Deployment = manifest.Deployment
				options.Bus.Partitions = manifest.Partitions
				options.Unguarded = true
				return options
			})
			if err != nil {
				return err
			}
			defer servers.Close()
			if err := servers.Deployment.Backups.Restore(command.Context(), manifest, file); err != nil {
				return fmt.Errorf("restore %s: %w", args[0], err)
			}
			fmt.Fprintf(command.OutOrStdout(),
				"Restored to %s UTC. Start the services, run headroom audit, and send again any usage since then.\n",
				formatTime(manifest.Time))
			return nil
		},
	}
	stores.add(command)
	return command
}
