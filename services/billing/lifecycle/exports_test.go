package lifecycle

import (
	"time"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/corrections"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/internal/sim/naive"
)

// This file holds the operation on clouds' exports.

const monthLayout = "2006-01"

// drawBillAttributes makes a record a row of an export. Now and then it comes late, on the next month's bill.
func (w *world) drawBillAttributes(at time.Time) map[string]string {
	return map[string]string{
		usage.BillingAccountAttribute: pick(w, "payer1", "payer1", "payer2"),
		usage.BillingPeriodAttribute:  at.AddDate(0, 0, pick(w, 0, 0, 0, 30)).Format(monthLayout),
	}
}

func billOf(r naive.Record) store.CloudBill {
	return store.CloudBill{
		Resource:       r.Resource,
		Cloud:          r.Cloud,
		BillingAccount: r.Attributes[usage.BillingAccountAttribute],
		BillingPeriod:  r.Attributes[usage.BillingPeriodAttribute],
	}
}

// wholeFrom returns the start of the time that a restatement replaces whole.
func wholeFrom(target corrections.Target) time.Time {
	from := target.From
	for i, bill := range target.Bills {
		month, _ := time.Parse(monthLayout, bill.BillingPeriod) // drawBillAttributes wrote it
		if i == 0 || month.Before(from) {
			from = month
		}
	}
	return from
}

// replaceBill sends a new version of one or two bills, as send --replace does.
func (w *world) replaceBill() {
	var bills []store.CloudBill
	for _, r := range w.records {
		if bill := billOf(r); bill.BillingPeriod != "" {
			bills = append(bills, bill)
		}
	}
	if len(bills) == 0 {
		return
	}
	target := corrections.Target{
		Source: new(""),
		From:   w.moment(-0.6, -0.4),
		To:     w.moment(3.4, 3.6),
		Bills:  []store.CloudBill{pick(w, bills...), pick(w, bills...)},
	}
	if closed := time.UnixMilli(w.mark().ClosedMs); !wholeFrom(target).Before(closed) && target.From.Before(closed) {
		// Whether a late row in final time is refused depends on whether it has been deleted yet.
		target.From = closed
	}
	if target.From.Before(target.To) {
		w.restateTarget(target)
	}
}
