package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
	"github.com/headroom-metering/headroom/internal/platform/outbox"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// ErrSound reports that there is nothing to repair.
var ErrSound = errors.New("the streams and the database agree: there is nothing to repair")

// repairer is one run of Repair.
type repairer struct {
	*Service
	// file is nil if there is no backup. manifest and end are then zero.
	file     io.ReadSeeker
	manifest Manifest
	end      closing

	found *consistency.Observation
	plan  consistency.Repair
}

// Repair makes stores that disagree agree again. Unlike Restore it keeps whatever is left of each: it adds what a
// backup has and they lack, and has the meters start again from there. file may be nil. The deployment must have been
// opened to inspect it, and no service may be running. If it is interrupted, run it again.
//
// What neither has must be sent again, so nothing is billed until the repair is finished.
func (svc *Service) Repair(ctx context.Context, file io.ReadSeeker) (consistency.Repair, error) {
	r := &repairer{Service: svc, file: file}
	if svc.Bus.ServicesRunning(ctx) {
		return r.plan, errors.New("services are still running on these streams: stop them all first")
	}
	for _, step := range []func(context.Context) error{
		r.readBackup, r.diagnose, r.rebuildStores, r.makePlan, r.topUp, r.rescueUsage, r.rewindReaders, r.restart,
	} {
		if err := step(ctx); err != nil {
			return r.plan, err
		}
	}
	return r.plan, nil
}

func (r *repairer) readBackup(context.Context) error {
	if r.file == nil {
		return nil
	}
	manifest, end, err := read(r.file, func(string, []byte) error { return nil })
	if err != nil {
		return err
	}
	r.manifest = manifest
	r.end = *end
	if _, err := r.file.Seek(0, io.SeekStart); err != nil {
		return fmt.Errorf("read the backup again: %w", err)
	}
	return nil
}

// diagnose finds the problems, and refuses those that a repair would make worse.
func (r *repairer) diagnose(ctx context.Context) (err error) {
	r.found, err = r.Guard.Inspect(ctx)
	if err != nil {
		return fmt.Errorf("look at the stores: %w", err)
	}
	databaseErr := r.found.DatabaseErr
	if databaseErr != nil && !errors.Is(databaseErr, store.ErrNoDatabase) &&
		!errors.Is(databaseErr, store.ErrOtherDeployment) {
		return databaseErr
	}
	if len(r.found.Problems) == 0 {
		return ErrSound
	}
	for _, problem := range r.found.Problems {
		if problem.Fault == consistency.WrongClock ||
			problem.Fault == consistency.Foreign && (problem.Database || problem.Family != "") {
			return fmt.Errorf("%s. %s", problem, problem.Remedy())
		}
	}
	r.plan = consistency.Repair{Time: r.Now().UTC(), Problems: r.found.Problems, Corrections: []string{}}
	if earlier := r.found.Repair; earlier.Sequence != 0 && !earlier.Data.Rebuilt {
		r.plan = earlier.Data
	}
	return nil
}

// damaged reports whether a stream has to be put right.
func (r *repairer) damaged(family bus.Family) bool {
	return slices.ContainsFunc(r.plan.Problems, func(p consistency.Problem) bool {
		return p.Family == family || p.Family == "" && !p.Database && p.Fault == consistency.Foreign
	})
}

func (r *repairer) databaseDamaged() bool {
	return r.found.Identity.Deployment == "" ||
		slices.ContainsFunc(r.plan.Problems, func(p consistency.Problem) bool { return p.Database })
}

// rebuildStores creates whatever is missing. The database says whose deployment it is, if it is there.
func (r *repairer) rebuildStores(ctx context.Context) (err error) {
	deployment := cmp.Or(r.found.Identity.Deployment, r.Bus.Deployment, r.manifest.Deployment)
	switch {
	case deployment == "":
		return errors.New("there are no streams and no database here: check the addresses, or run headroom restore")
	case r.file != nil && r.manifest.Deployment != deployment:
		return errors.New("the backup is of another deployment")
	}
	if err := r.Store.Adopt(ctx, deployment); err != nil {
		return err
	}
	r.found.Marks, err = r.Store.Marks(ctx)
	if err != nil {
		return err
	}
	restorable := max(r.found.Positions.Data.Verified, r.manifest.StateSequence)
	if r.damaged(bus.State) && restorable < r.found.Marks[store.DeletedMark].Sequence {
		return errors.New("retention has deleted records since any copy of the state stream here was made, so " +
			"their invoices would be refunded: give a newer backup, or restore one into new streams and a new database")
	}
	partitions := r.Bus.Partitions
	if r.Bus.Deployment != deployment {
		partitions = cmp.Or(r.manifest.Partitions, partitionsIn(r.found.Marks), partitions)
	}
	if err := r.Bus.Rebuild(ctx, deployment, partitions); err != nil {
		return err
	}
	_, err = r.Bus.SetClosed(ctx, bus.StoresDisagree, true)
	return err
}

// partitionsIn returns how many partitions the meters that left some marks had, or 0.
func partitionsIn(marks store.Marks) int {
	count := 0
	for marks[store.CheckpointMark(count)].Sequence > 0 {
		count++
	}
	return max(0, count-1) // the last is the overflow partition
}

// makePlan works out what is lost, and stores that before anything else hides it.
func (r *repairer) makePlan(ctx context.Context) error {
	if r.found.Repair.Sequence != 0 && !r.found.Repair.Data.Rebuilt {
		return nil
	}
	safe := r.safeMark()
	r.plan.RowsAfter = safe.Sequence
	if r.databaseDamaged() && r.end.Through > safe.Sequence {
		safe = store.Mark{Sequence: r.end.Through, TimeNs: r.manifest.Time.UnixNano()}
	}
	if err := r.planUsage(ctx); err != nil {
		return err
	}
	r.plan.Resend = r.damaged(bus.Usage) || r.databaseDamaged() && r.plan.Through > safe.Sequence
	if r.plan.Resend && safe.TimeNs != 0 {
		r.plan.ResendFrom = time.Unix(0, safe.TimeNs).UTC().Truncate(time.Second)
	}
	if earlier := r.found.Repair.Data; earlier.Resend {
		// What an unfinished repair has lost is still lost.
		if !r.plan.Resend || earlier.ResendFrom.Before(r.plan.ResendFrom) {
			r.plan.ResendFrom = earlier.ResendFrom
		}
		r.plan.Resend = true
	}
	last, err := r.Bus.LastSequence(ctx, bus.State)
	if err != nil {
		return err
	}
	if last > 0 {
		r.plan.StateAfter = r.found.Positions.Data.Verified
	} else {
		seen := max(r.found.Marks[consistency.StreamMark(bus.State)].Sequence, r.manifest.StateSequence)
		if err := r.Bus.SkipTo(ctx, bus.State, seen+stateLead); err != nil {
			return err
		}
	}
	return bus.Put(ctx, r.Bus, bus.RepairKey.Subject(), r.plan)
}

// safeMark returns the usage message up to which the database has every partition.
func (r *repairer) safeMark() store.Mark {
	safe := r.found.Marks[store.SummedMark(0)]
	for partition := range r.Bus.OverflowPartition() + 1 {
		if summed := r.found.Marks[store.SummedMark(partition)]; summed.Sequence < safe.Sequence {
			safe = summed
		}
	}
	return safe
}

// planUsage decides where the meters start again. A sound stream is read again from its first message. One that has
// lost some goes on after every sequence that was ever given out, since rows and invoices still carry those.
func (r *repairer) planUsage(ctx context.Context) error {
	usage, err := r.Bus.UsageState(ctx)
	if err != nil {
		return err
	}
	stored, err := r.Store.LastSequence(ctx)
	if err != nil {
		return err
	}
	given := max(r.found.Witnessed(bus.Usage).Sequence, stored, r.end.Through)
	err = bus.Replay(ctx, r.Bus, bus.Invoices.Under(), r.found.Witnessed(bus.Invoices).Sequence,
		func(event bus.Stored[consistency.InvoiceBasis]) error {
			given = max(given, event.Data.Invoice.Sequence)
			return nil
		})
	if err != nil {
		return err
	}
	if given > usage.State.LastSeq && !r.damaged(bus.Usage) {
		r.plan.Problems = append(r.plan.Problems, consistency.Problem{
			Part:   "stream " + bus.Usage.Stream(),
			Fault:  consistency.Older,
			Detail: "is older than the rest",
			Family: bus.Usage,
		})
	}
	r.plan.Through = max(usage.State.FirstSeq, 1) - 1
	if r.damaged(bus.Usage) {
		r.plan.Through = max(given, usage.State.LastSeq)
	}
	return nil
}

// topUp adds to each damaged store what the backup has beyond it.
func (r *repairer) topUp(ctx context.Context) error {
	if err := r.Store.Reindex(ctx, r.plan.RowsAfter, r.Bus.Partition, r.Now().UnixMilli()); err != nil {
		return fmt.Errorf("index the last records: %w", err)
	}
	if r.file == nil {
		return nil
	}
	_, _, err := read(r.file, func(name string, data []byte) (err error) {
		table, family, err := parseEntry(name)
		switch {
		case err != nil:
			return err
		case table != "" && r.databaseDamaged():
			return r.Store.Import(ctx, table, r.manifest.Tables[table], data, r.plan.RowsAfter)
		case table != "" || !r.damaged(family):
			return nil
		case family == bus.State:
			return r.importMessages(ctx, family, data, r.plan.StateAfter)
		}
		last, err := r.Bus.LastSequence(ctx, family)
		if err != nil {
			return err
		}
		return r.importMessages(ctx, family, data, last)
	})
	return err
}

// rescueUsage empties a damaged usage stream, and parks what the database lacks of it. The meters take that in anew.
func (r *repairer) rescueUsage(ctx context.Context) error {
	if !r.damaged(bus.Usage) {
		return nil
	}
	err := r.Bus.EachHeld(ctx, func(message bus.Intake) error {
		summed := r.safeMark()
		if message.Partition != bus.Shared {
			summed = r.found.Marks[store.SummedMark(message.Partition)]
		}
		// A correction means something else at another place in the stream, so those are made again by hand.
		if message.Kind == bus.Control || message.Sequence <= summed.Sequence &&
			message.Time.UnixNano() <= summed.TimeNs {
			return nil
		}
		return r.Bus.Park(ctx, "repair-"+strconv.FormatUint(message.Sequence, 10), message)
	})
	if err != nil {
		return fmt.Errorf("rescue the usage in the stream: %w", err)
	}
	return r.Bus.SkipTo(ctx, bus.Usage, r.plan.Through+1)
}

// rewindReaders moves back whatever has read further than a stream now goes, and would skip its next events.
func (r *repairer) rewindReaders(ctx context.Context) error {
	for _, family := range []bus.Family{bus.Alerts, bus.Invoices} {
		last, err := r.Bus.LastSequence(ctx, family)
		if err != nil {
			return err
		}
		if err := outbox.Rewind(ctx, r.Bus, family, last); err != nil {
			return fmt.Errorf("rewind the notifier: %w", err)
		}
		if family == bus.Invoices {
			continue
		}
		_, err = bus.Update(ctx, r.Bus, bus.DispatchedKey.Subject(), func(sequence *uint64) error {
			*sequence = min(*sequence, last)
			return nil
		})
		if err != nil {
			return err
		}
	}
	if err := r.Store.DropDerived(ctx); err != nil {
		return err
	}
	return bus.Put(ctx, r.Bus, bus.RevenueKey.Subject(), struct{}{}) // it is summed again from the invoices
}

func (r *repairer) restart(ctx context.Context) error {
	err := bus.Replay(ctx, r.Bus, bus.CorrectionKey.Under(), 0, func(stored bus.Stored[corrections.Correction]) error {
		// A correction's message follows its time by as long as its checks took.
		if r.plan.Resend && stored.Data.Time.Add(corrections.FlightTimeout).After(r.plan.ResendFrom) {
			r.plan.Corrections = append(r.plan.Corrections, stored.Data.ID)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if _, err := r.Bus.SetClosed(ctx, bus.StoresDisagree, false); err != nil {
		return err
	}
	through := store.Mark{Sequence: r.plan.Through, TimeNs: r.plan.Time.UnixNano()}
	if usage := r.found.Streams[bus.Usage]; usage != nil && usage.State.Msgs > 0 {
		through.TimeNs = usage.State.FirstTime.UnixNano()
	}
	if err := r.resume(ctx, through, r.found.Counts()); err != nil {
		return err
	}
	if err := r.Bus.Unpark(ctx); err != nil {
		return err
	}
	r.plan.Rebuilt = true
	return bus.Put(ctx, r.Bus, bus.RepairKey.Subject(), r.plan)
}
