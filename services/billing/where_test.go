package billing_test

import (
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

func TestAListInWhereBillsAndExplainsTheSameRecords(t *testing.T) {
	w := newWorld(t, "2025-02-02", strings.Replace(contract("1", "acme: {plan: p, start: 2025-01-01}"), "charges:",
		"charges:\n      - {name: some, resource: calls, price: 1, where: {cloud: [aws, \"o'cloud\"]}}", 1))
	var records []usage.Record
	for cloud, quantity := range map[string]string{"aws": "1", "gcp": "20", "o'cloud": "300"} {
		records = append(records, usage.Record{
			TimeMs: at("2025-01-06").UnixMilli(), Account: "acme", Resource: "calls", Quantity: quantity,
			ID: "1", Cloud: cloud,
		})
	}
	w.Send(records...)
	w.close(invoicing.CloseOptions{})
	question := invoicing.Question{Account: "acme", Invoice: "1", Line: "some", Limit: 9}
	e := must(w.session().Explain(t.Context(), question))
	if e.Line.Amount != money("301.00") || len(e.Records) != 2 {
		t.Errorf("the line is %+v, from the records %+v", e.Line, e.Records)
	}
}
