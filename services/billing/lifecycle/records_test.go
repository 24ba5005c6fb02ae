package lifecycle

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/deployment/deploymenttest"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/platform/errs"
	"github.com/headroom-metering/headroom/internal/sim/naive"
)

// This file holds the operations on usage.

var sources = []string{"agent", "export"}

func (w *world) drawRecord(resource string) naive.Record {
	at := w.moment(w.usageFrom, 3.3)
	if at.After(w.Now()) {
		at = w.moment(max(0, w.usageFrom), 1.4)
	}
	r := naive.Record{
		TimeMs:   at.Add(pick(w, 0, 0, time.Duration(w.random.IntN(900))*time.Second)).UnixMilli(),
		Account:  pick(w, account, account, account, account, account, account, bystander),
		Resource: resource,
		Quantity: w.number(9),
		Cloud:    pick(w, "aws", "aws", "gcp"),
		Source:   pick(w, sources...),
		ID:       w.name("r"),
	}
	switch resource {
	case "calls":
		r.User = pick(w, "ann", "bo", "cy")
		r.Quantity = w.sometimes(10, "-") + r.Quantity
		if !w.oneIn(3) {
			r.Attributes = w.drawBillAttributes(at)
		}
	case "sent":
		r.Quantity = strconv.FormatInt(int64(20*at.Sub(w.origin)/w.cycleLength)+10+w.random.Int64N(4), 10)
	case "vcpu":
		r.Attributes = map[string]string{"image": "os", "image_version": "1"}
		if !w.plain && w.oneIn(4) {
			r.Attributes["image_version"] = "2"
		}
		if w.oneIn(2) {
			r.EndMs = r.TimeMs + (quarter + time.Duration(w.random.Int64N(int64(w.cycleLength)))).Milliseconds()
		}
	}
	if resource != "calls" && w.oneIn(2) {
		r.ID = ""
	}
	if resource != "sent" && !w.plain && w.oneIn(3) {
		r.Work = pick(w, "job1", "job2")
		r.WorkClosed = w.oneIn(2)
	}
	if r.WorkClosed {
		// No two closes are tied, since which of them wins is not modelled.
		r.TimeMs += int64(w.serial)
	}
	return r
}

func (w *world) drawRecords(count int) (records []naive.Record) {
	for range count {
		if resource := pick(w, "calls", "calls", "vcpu", "vcpu", "sent"); w.present().Resources[resource].Kind != "" {
			records = append(records, w.drawRecord(resource))
		}
	}
	return records
}

func describe(r naive.Record) string {
	text := fmt.Sprintf("%s %s=%s at %s", r.Account, r.Resource, r.Quantity, show(r.TimeMs))
	if r.EndMs != 0 {
		text += " until " + show(r.EndMs)
	}
	details := []string{r.ID, r.Source, r.Cloud, r.User, r.Attributes["image_version"], r.Work,
		r.Attributes[usage.BillingAccountAttribute], r.Attributes[usage.BillingPeriodAttribute]}
	if r.WorkClosed {
		details = append(details, "closed")
	}
	return text + " (" + strings.Join(strings.Fields(strings.Join(details, " ")), " ") + ")"
}

func (w *world) tellRecords(records []naive.Record) {
	for _, r := range records {
		w.tell("  %s", describe(r))
	}
}

// refusable reports whether the deployment has a reason to refuse a record.
func (w *world) refusable(r naive.Record) bool {
	return r.Account == account && r.TimeMs < w.mark().ClosedMs || w.present().Resources[r.Resource].Kind == ""
}

// submit sends records as a sender does, and has the model take those that the deployment takes.
func (w *world) submit(told string, records []naive.Record) {
	w.tell("%s", told)
	submission := w.Submitter.NewSubmission()
	var accepted []naive.Record
	for _, r := range records {
		record := deploymenttest.Records([]naive.Record{r})[0]
		if r.Account == account && r.Resource == "calls" && r.Work == "" && r.TimeMs < w.mark().StartMs {
			continue // it could make an earlier cycle, and so move credit from a final invoice
		}
		if err := submission.Add(w.ctx(), &record); err == nil {
			accepted = append(accepted, r)
		} else if !w.refusable(r) {
			w.tb.Fatalf("%s was refused: %v", describe(r), err)
		}
	}
	w.ok(submission.Commit(w.ctx()))
	w.receive(accepted)
	w.batches = append(w.batches, accepted)
	w.tellRecords(accepted)
}

func (w *world) send() { w.submit("send", w.drawRecords(1+w.random.IntN(3))) }

// sendMisdated sends a record from a machine whose clock is wrong, and often voids it again.
func (w *world) sendMisdated() {
	records := w.drawRecords(1)
	for i := range records {
		records[i].TimeMs = pick(w, 0, w.moment(-0.5, 0.2).UnixMilli())
		if records[i].TimeMs != 0 {
			records[i].EndMs = 0 // otherwise a level may hold for decades
		}
		records[i].ID = w.name("misdated")
		records[i].WorkClosed = false
	}
	w.submit("send, misdated", records)
	if accepted := w.batches[len(w.batches)-1]; len(accepted) > 0 && !w.oneIn(3) {
		w.correct(corrections.Void, accepted[0], nil)
	}
	if w.oneIn(3) {
		pick(w, w.restore, w.retireResource)() // these have every record summed again
	}
}

func (w *world) sendAgain() { w.submit("send again", pick(w, w.batches...)) }

// pickNamed picks a record in effect that has an id. The first is likelier, since much depends on it.
func (w *world) pickNamed() (naive.Record, bool) {
	named := slices.DeleteFunc(slices.Clone(w.records), func(r naive.Record) bool { return r.ID == "" })
	if len(named) == 0 {
		return naive.Record{}, false
	}
	first := slices.MinFunc(named, func(a, b naive.Record) int { return cmp.Compare(a.TimeMs, b.TimeMs) })
	return pick(w, first, pick(w, named...), pick(w, named...)), true
}

func (w *world) voidRecord() {
	if r, found := w.pickNamed(); found {
		w.correct(corrections.Void, r, nil)
	}
}

// voidBeforeLastInvoice voids the last few records of a resource that are in earlier cycles, and may reach into it.
func (w *world) voidBeforeLastInvoice(resource string) {
	var startMs int64
	for _, invoice := range w.book().InEffect() {
		startMs = max(startMs, invoice.Span().Start)
	}
	earlier := slices.DeleteFunc(slices.Clone(w.records), func(r naive.Record) bool {
		return r.Account != account || r.Resource != resource || r.ID == "" || r.TimeMs >= startMs
	})
	slices.SortFunc(earlier, func(a, b naive.Record) int { return cmp.Compare(b.TimeMs, a.TimeMs) })
	for _, r := range earlier[:min(len(earlier), 1+w.random.IntN(2))] {
		w.correct(corrections.Void, r, nil)
	}
}

func (w *world) amendRecord() {
	r, found := w.pickNamed()
	if !found {
		return
	}
	amended := r
	if w.oneIn(2) || r.EndMs != 0 || r.WorkClosed {
		amended.Quantity = w.number(30)
	} else {
		amended.TimeMs = w.drawRecord(r.Resource).TimeMs
	}
	if r.Account == account && amended.TimeMs < w.mark().StartMs {
		return // see submit
	}
	w.correct(corrections.Amend, r, &amended)
}

func (w *world) correct(kind string, r naive.Record, amended *naive.Record) {
	target := corrections.Target{Account: r.Account, IDs: []string{r.ID}}
	_, err := w.Corrections.Correct(w.ctx(), corrections.Correction{Kind: kind, Target: target, Reason: "wrong"},
		func(document *usage.Document) {
			document.Quantity = amended.Quantity
			document.Time = timeline.Time(amended.TimeMs)
		})
	w.tell("%s %s", kind, describe(r))
	pastRetention := r.Account == account && r.TimeMs < w.mark().ClosedMs
	if err != nil && (pastRetention || amended != nil && w.refusable(*amended)) {
		w.tell("  which is refused")
		return
	}
	w.ok(err)
	w.withdraw(func(other naive.Record) bool { return other.ID == r.ID })
	if amended != nil {
		w.replace([]naive.Record{*amended})
		w.tellRecords([]naive.Record{*amended})
	}
}

// restatement replaces a source's range of time.
type restatement struct {
	target  corrections.Target
	records []naive.Record
	// id is set once it is begun.
	id string
}

func (w *world) drawTarget() corrections.Target {
	return corrections.Target{
		Account: w.sometimes(2, account),
		Source:  new(pick(w, sources...)),
		From:    w.moment(-0.4, 1.2),
		To:      w.moment(1.3, 3.4),
	}
}

func picks(target corrections.Target, r naive.Record) bool {
	ofOrigin := r.Source == *target.Source
	if len(target.Bills) > 0 {
		ofOrigin = slices.Contains(target.Bills, billOf(r))
	}
	return (target.Account == "" || r.Account == target.Account) && ofOrigin &&
		target.From.UnixMilli() <= r.TimeMs && r.TimeMs < target.To.UnixMilli()
}

// drawRestatement keeps some of the range's records, changes some, moves one in from outside, and adds some.
func (w *world) drawRestatement(target corrections.Target) *restatement {
	s := &restatement{target: target}
	moved := false
	for _, r := range slices.Concat(w.records, w.drawRecords(2)) {
		if !picks(target, r) && !moved && r.ID != "" && r.EndMs == 0 && !r.WorkClosed && w.oneIn(4) {
			moved = true
			r.TimeMs = target.From.UnixMilli()
		}
		if w.oneIn(2) {
			r.Quantity = w.number(20)
		}
		if picks(target, r) && w.present().Resources[r.Resource].Kind != "" && !w.oneIn(4) {
			s.records = append(s.records, r)
		}
	}
	return s
}

func (w *world) tellRestatement(told string, s *restatement) {
	w.tell("%s source %s of %q from %s to %s", told, *s.target.Source, s.target.Account,
		show(s.target.From.UnixMilli()), show(s.target.To.UnixMilli()))
	for _, bill := range s.target.Bills {
		w.tell("  or rather the bill %v", bill)
	}
	w.tellRecords(s.records)
}

func (w *world) beginRestatement(s *restatement, atomic bool) error {
	begun, err := w.Corrections.Correct(w.ctx(),
		corrections.Correction{Kind: corrections.Restate, Target: s.target, Reason: "wrong", Atomic: atomic}, nil)
	s.id = begun.ID
	return err
}

// upload sends a restatement's records in two requests, as several files would be.
func (w *world) upload(s *restatement) {
	half := len(s.records) / 2
	for _, part := range [][]naive.Record{s.records[:half], s.records[half:]} {
		submission := w.Submitter.NewSubmission()
		send := func(to corrections.Upload) (stored, refused int, err error) {
			for _, record := range deploymenttest.Records(part) {
				if to.Admit(&record) == nil && submission.Add(w.ctx(), &record) == nil {
					stored++
				}
			}
			return stored, len(part) - stored, submission.Commit(w.ctx())
		}
		w.ok(w.Corrections.Upload(w.ctx(), s.id, submission, send))
	}
}

func (w *world) commit(s *restatement) error {
	_, err := w.Corrections.Commit(w.ctx(), s.id, corrections.CommitOptions{AllowEmpty: true})
	return err
}

// reachesFinal reports whether a restatement would change time that is past retention.
func (w *world) reachesFinal(s *restatement) bool {
	closedMs := w.mark().ClosedMs
	return wholeFrom(s.target).UnixMilli() < closedMs || slices.ContainsFunc(w.records, func(old naive.Record) bool {
		return old.Account == account && old.TimeMs < closedMs &&
			slices.ContainsFunc(s.records, func(r naive.Record) bool { return r.ID != "" && r.ID == old.ID })
	})
}

func (m *model) restate(s *restatement) {
	m.withdraw(func(r naive.Record) bool { return picks(s.target, r) })
	m.replace(s.records)
}

func (w *world) restate() { w.restateTarget(w.drawTarget()) }

func (w *world) restateTarget(target corrections.Target) {
	s := w.drawRestatement(target)
	if !w.oneIn(3) {
		// The range may still reach into final time, with no row there to be refused.
		s.records = slices.DeleteFunc(s.records, w.refusable)
	}
	w.tellRestatement("restate", s)
	err := w.beginRestatement(s, true)
	if err == nil {
		w.upload(s)
		err = w.commit(s)
	}
	if w.reachesFinal(s) {
		w.expectRefusal(err)
		return
	}
	w.ok(err)
	w.model.restate(s)
	if w.oneIn(2) {
		w.submit("send the first file again", w.batches[0])
	}
}

func (w *world) expectRefusal(err error) {
	if !errors.Is(err, errs.ErrConflict) {
		w.tb.Fatalf("it should have been refused, and gave: %v", err)
	}
	w.tell("  which is refused")
}

// restateBadly has a row refused, or stops before the commit. Either must change nothing.
func (w *world) restateBadly() {
	s := w.drawRestatement(w.drawTarget())
	if w.reachesFinal(s) {
		return
	}
	w.ok(w.beginRestatement(s, true))
	if w.oneIn(2) {
		w.tellRestatement("stop halfway through restating", s)
		w.upload(s)
		return
	}
	s.records = append(s.records, naive.Record{
		TimeMs: s.target.From.UnixMilli(), Account: account, Resource: "misspelt", Quantity: "1",
	})
	w.tellRestatement("restate, with a bad row,", s)
	w.upload(s)
	w.expectRefusal(w.commit(s))
}

// raceRestatements restates one range twice at once. One or the other must be in effect, wholly.
func (w *world) raceRestatements() {
	target := w.drawTarget()
	pair := [2]*restatement{w.drawRestatement(target), w.drawRestatement(target)}
	if w.reachesFinal(pair[0]) || w.reachesFinal(pair[1]) {
		return
	}
	atomic := !w.oneIn(3)
	for _, s := range pair {
		w.tellRestatement(fmt.Sprint("at once (atomic: ", atomic, "), restate"), s)
		w.ok(w.beginRestatement(s, atomic))
	}
	w.upload(pair[1])
	w.upload(pair[0])
	if !atomic {
		// Each withdrew the range as it began, so the later is the second, and the first's records come too late.
		w.model.restate(pair[1])
		return
	}
	var group errgroup.Group
	for _, s := range pair {
		group.Go(func() error { return w.commit(s) })
	}
	w.ok(group.Wait())
	before := w.clone()
	w.model.restate(pair[0])
	w.model.restate(pair[1])
	if w.compareRecords() != nil {
		w.model = before
		w.model.restate(pair[1])
		w.model.restate(pair[0])
	}
	w.ok(w.compareRecords())
}
