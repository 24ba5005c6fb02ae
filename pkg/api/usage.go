package api

import (
	"context"
	"errors"
)

// SendUsage stores records, and returns once those that were accepted are on disk. The receipt says why any other was
// refused. If all were, there is an error too. Sending a record again is harmless.
func (c *Client) SendUsage(
	ctx context.Context, records []Record, params SendUsageParams, options ...Option,
) (Receipt, error) {
	body, err := encode(append([]Record{}, records...))
	if err != nil {
		return Receipt{}, err
	}
	return withRefusals(c.SendEncodedUsage(ctx, body, params, options...))
}

// RestateUsage is SendUsage for the records of a restatement, which CorrectUsage begins.
func (c *Client) RestateUsage(
	ctx context.Context, id string, records []Record, params RestateUsageParams, options ...Option,
) (Receipt, error) {
	body, err := encode(append([]Record{}, records...))
	if err != nil {
		return Receipt{}, err
	}
	return withRefusals(c.RestateEncodedUsage(ctx, id, body, params, options...))
}

// withRefusals recovers the receipt from the 400 that answers a request whose records were all refused.
func withRefusals(receipt Receipt, err error) (Receipt, error) {
	refusal, answered := errors.AsType[*Error](err)
	if !answered {
		return receipt, err
	}
	receipt, decodeErr := decode[Receipt](Response{Body: refusal.Body})
	if decodeErr == nil && len(receipt.Rejected) > 0 {
		refusal.Detail = "every record was refused; the first because: " + receipt.Rejected[0].Reason
	}
	return receipt, refusal
}
