// Package usagepb converts records to the public protobuf messages.
package usagepb

import (
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

// Message returns a record as the public client takes it.
func Message(r *usage.Record) *headroomv1.UsageRecord {
	d := r.Document()
	message := &headroomv1.UsageRecord{
		Time:       timestamppb.New(d.Time),
		Account:    r.Account,
		Resource:   r.Resource,
		Quantity:   r.Quantity,
		Cloud:      r.Cloud,
		User:       r.User,
		Instance:   r.Instance,
		Unit:       r.Unit,
		Id:         r.ID,
		Source:     r.Source,
		Work:       r.Work,
		WorkClosed: r.WorkClosed,
		Attributes: d.Attributes,
	}
	if r.EndMs != 0 {
		message.End = timestamppb.New(d.End)
	}
	return message
}
