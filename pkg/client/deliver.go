package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/headroom-metering/headroom/pkg/api"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

// receipt says what became of a batch's records.
type receipt api.Receipt

// deliver reads the answer itself, because it must be sure that the answer is a receipt for this batch.
func (c *Client) deliver(ctx context.Context, b *batch) ([]Refusal, error) {
	request := api.Request{
		Method:     http.MethodPost,
		Path:       "/v1/usage",
		Body:       api.Body{ContentType: "application/x-protobuf", Data: b.body},
		Repeatable: true,
	}
	if c.options.Backfill {
		request.Query = url.Values{"backfill": {"true"}}
	}
	response, err := c.server.Do(ctx, request)
	if refusal, answered := errors.AsType[*api.Error](err); answered {
		response = api.Response{Status: refusal.Status, Body: refusal.Body}
	}
	var said receipt
	whole := json.Unmarshal(response.Body, &said) == nil && said.covers(b.records)
	if whole && (response.Status == http.StatusOK || response.Status == http.StatusBadRequest && said.Accepted == 0) {
		return said.refusals(b)
	}
	if err == nil {
		err = &StatusError{
			Code:   response.Status,
			Detail: fmt.Sprintf("%.200q is no receipt for %d records", response.Body, b.records),
		}
	}
	return nil, fmt.Errorf("send usage: %w", asStatusError(err))
}

// asStatusError turns an answer with an error status into this package's form of it.
func asStatusError(err error) error {
	refusal, answered := errors.AsType[*api.Error](err)
	if !answered {
		return err
	}
	return &StatusError{Code: refusal.Status, Detail: cmp.Or(refusal.Detail, fmt.Sprintf("%.200q", refusal.Body))}
}

// covers reports whether the receipt accounts for every record exactly once. This keeps a
// 200 from a proxy's login page from being taken as an acknowledgement.
func (r *receipt) covers(records int) bool {
	slices.SortFunc(r.Rejected, func(x, y api.Refusal) int { return cmp.Compare(x.Index, y.Index) })
	previous := -1
	for _, rejected := range r.Rejected {
		if rejected.Index <= previous || rejected.Index >= records {
			return false
		}
		previous = rejected.Index
	}
	return r.Accepted+len(r.Rejected) == records
}

func (r *receipt) refusals(b *batch) ([]Refusal, error) {
	if len(r.Rejected) == 0 {
		return nil, nil
	}
	var sent headroomv1.UsageBatch
	if err := proto.Unmarshal(b.body, &sent); err != nil {
		return nil, fmt.Errorf("read the refused records back: %w", err)
	}
	refusals := make([]Refusal, len(r.Rejected))
	for i, rejected := range r.Rejected {
		refusals[i] = Refusal{b.first + int64(rejected.Index), sent.GetRecords()[rejected.Index], rejected.Reason}
	}
	return refusals, nil
}
