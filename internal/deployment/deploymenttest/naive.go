package deploymenttest

import (
	"github.com/headroom-metering/headroom/internal/billing/rating"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/sim/naive"
)

// Records returns the naive model's records as the product takes them.
func Records(model []naive.Record) []usage.Record {
	records := make([]usage.Record, len(model))
	for i, r := range model {
		records[i] = usage.Record{
			TimeMs:     r.TimeMs,
			EndMs:      r.EndMs,
			Account:    r.Account,
			Resource:   r.Resource,
			Cloud:      r.Cloud,
			User:       r.User,
			Instance:   r.Instance,
			Quantity:   r.Quantity,
			ID:         r.ID,
			Source:     r.Source,
			Work:       r.Work,
			WorkClosed: r.WorkClosed,
		}
		for name, value := range r.Attributes {
			records[i].Attributes = append(records[i].Attributes, usage.Attribute{Name: name, Value: value})
		}
	}
	return records
}

// Invoice returns a rated invoice as the naive model gives it.
func Invoice(rated rating.Invoice) naive.Invoice {
	invoice := naive.Invoice{
		Account:  rated.Account,
		StartMs:  rated.Start.UnixMilli(),
		EndMs:    rated.End.UnixMilli(),
		Currency: rated.Currency,
		Total:    rated.Total.String(),
	}
	for _, line := range rated.Lines {
		invoice.Lines = append(
			invoice.Lines,
			naive.Line{
				Name:     line.Name,
				Kind:     string(line.Kind),
				Scope:    line.Scope,
				Quantity: line.Quantity,
				Amount:   line.Amount.String(),
			},
		)
	}
	return invoice
}
