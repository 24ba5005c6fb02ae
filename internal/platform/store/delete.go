package store

import (
	"context"
	"fmt"
	"strings"
	"time"
)

// deleteRows deletes rows and frees their disk. It rewrites each partition that has any, once, and no other.
// A lightweight DELETE would only hide them until the next merge, which an old partition never has.
func (s *Store) deleteRows(ctx context.Context, table, where string) error {
	partitions, err := list[partitionID](ctx, s, "SELECT DISTINCT _partition_id AS id FROM "+table+" WHERE "+where)
	if err != nil {
		return err
	}
	for _, partition := range partitions {
		if err := s.mutate(ctx, table, "DELETE IN PARTITION ID "+quote(partition.ID)+" WHERE "+where); err != nil {
			return err
		}
	}
	return nil
}

type partitionID struct {
	ID string `ch:"id"`
}

// mutate waits for a mutation by asking after it, since a large one outlasts the timeout of a silent query.
func (s *Store) mutate(ctx context.Context, table, command string) error {
	if err := s.exec(ctx, "ALTER TABLE "+table+" "+command); err != nil {
		return err
	}
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		running, err := list[struct {
			Failure string `ch:"latest_fail_reason"`
		}](ctx, s, "SELECT latest_fail_reason FROM system.mutations "+
			"WHERE database = currentDatabase() AND table = "+quote(table)+" AND NOT is_done")
		if len(running) == 0 {
			return err
		}
		if running[0].Failure != "" {
			return s.failure("delete from "+table, fmt.Errorf("%.500s", running[0].Failure))
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return s.failure("delete from "+table, ctx.Err())
		}
	}
}

// FreeHiddenRecords frees the disk of the records that the retention of format 1 only hid.
func (s *Store) FreeHiddenRecords(ctx context.Context) error {
	partitions, err := list[partitionID](ctx, s, "SELECT DISTINCT partition_id AS id FROM system.parts "+
		"WHERE database = currentDatabase() AND table = 'records' AND active AND has_lightweight_delete")
	if err != nil {
		return err
	}
	for _, partition := range partitions {
		if err := s.mutate(ctx, "records", "APPLY DELETED MASK IN PARTITION ID "+quote(partition.ID)); err != nil {
			return err
		}
	}
	return nil
}

func idsBefore(beforeMs int64) string { return "day < toDate32(" + timestamp(beforeMs) + ")" }

// HasIDsBefore reports whether PruneIDs would delete any.
func (s *Store) HasIDsBefore(ctx context.Context, beforeMs int64) (bool, error) {
	count, err := s.count(ctx, "SELECT count() FROM (SELECT 1 FROM ids WHERE "+idsBefore(beforeMs)+" LIMIT 1)")
	return count > 0, err
}

// PruneIDs deletes the ids that both arrived and are dated before the day of a moment.
func (s *Store) PruneIDs(ctx context.Context, beforeMs int64) error {
	return s.deleteRows(ctx, "ids", idsBefore(beforeMs))
}

// PruneSums deletes the sums, up to a version, whose config hash is not their resource's present one.
// It keeps those in some spans.
func (s *Store) PruneSums(ctx context.Context, present func(string) uint64, through uint64, keep Exclusions) error {
	stored, err := list[BlockSummary](ctx, s, "SELECT DISTINCT resource, shape FROM sums")
	if err != nil {
		return err
	}
	var outdated []string
	for _, sums := range stored {
		if sums.ConfigHash != present(sums.Resource) {
			outdated = append(outdated, fmt.Sprintf("(%s, %d)", quote(sums.Resource), sums.ConfigHash))
		}
	}
	if len(outdated) == 0 {
		return nil
	}
	return s.deleteRows(ctx, "sums", fmt.Sprintf("(resource, shape) IN (%s) AND version <= %d AND %s",
		strings.Join(outdated, ", "), through, keep.outside("start")))
}
