package meter

import (
	"context"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const trimEvery = 2 * time.Second

// trim drops from the stream what every partition's progress has passed.
func (s *shift) trim(ctx context.Context) error {
	for bus.Sleep(ctx, trimEvery) == nil {
		if err := s.trimOnce(ctx); err != nil && ctx.Err() == nil {
			s.Log.Warn("could not trim the usage stream", "error", err)
		}
	}
	return ctx.Err()
}

func (s *shift) trimOnce(ctx context.Context) error {
	stream, err := s.Bus.UsageState(ctx)
	if err != nil || stream.State.Msgs == 0 {
		return err
	}
	keep := stream.State.LastSeq + 1
	for partition := range s.Bus.Strays() + 1 {
		progress, err := s.Progress(ctx, partition)
		if err != nil {
			return err
		}
		next, err := s.Bus.Next(ctx, partition, progress.Data.Sequence)
		if err != nil {
			return err
		}
		if next.Sequence != 0 {
			keep = min(keep, next.Sequence)
		}
	}
	if keep <= stream.State.FirstSeq {
		return nil
	}
	return s.Bus.Trim(ctx, keep)
}
