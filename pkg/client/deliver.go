package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/cenkalti/backoff/v4"
	"google.golang.org/protobuf/proto"

	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

const (
	maxAnswerBytes = 64 << 20
	firstRetry     = 100 * time.Millisecond
	longestRetry   = 15 * time.Second
	maxRetryAfter  = 5 * time.Minute
)

// answer is the body of a response: a receipt on success, or a problem document.
type answer struct {
	Accepted int         `json:"accepted"`
	Rejected []rejection `json:"rejected"`
	Title    string      `json:"title"`
	Detail   string      `json:"detail"`
}

type rejection struct {
	Index  int    `json:"index"`
	Reason string `json:"reason"`
}

// retryPolicy is an exponential backoff that waits at least as long as the server asked.
type retryPolicy struct {
	backoff.BackOff
	asked time.Duration
}

func (p *retryPolicy) NextBackOff() time.Duration {
	wait := p.BackOff.NextBackOff()
	if wait == backoff.Stop {
		return wait
	}
	return max(wait, p.asked)
}

func (c *Client) deliver(ctx context.Context, b *batch) ([]Refusal, error) {
	policy := &retryPolicy{BackOff: backoff.NewExponentialBackOff(backoff.WithInitialInterval(firstRetry),
		backoff.WithMaxInterval(longestRetry), backoff.WithMaxElapsedTime(c.options.RetryFor))}
	refusals, err := backoff.RetryNotifyWithData(func() ([]Refusal, error) {
		policy.asked = 0
		response, err := c.post(ctx, b.body)
		if err != nil {
			return nil, err
		}
		defer response.Body.Close()
		policy.asked = retryAfter(response.Header.Get("Retry-After"), time.Now())
		return readAnswer(response, b)
	}, backoff.WithContext(policy, ctx), c.options.OnRetry)
	if err != nil {
		return nil, fmt.Errorf("send usage: %w", err)
	}
	return refusals, nil
}

func (c *Client) post(ctx context.Context, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.endpoint, bytes.NewReader(body))
	if err != nil {
		return nil, backoff.Permanent(err)
	}
	request.Header.Set("Content-Type", "application/x-protobuf")
	if c.options.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.options.Token)
	}
	response, err := c.options.HTTPClient.Do(request)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	if untrusted || errors.Is(err, http.ErrSchemeMismatch) {
		return nil, backoff.Permanent(err)
	}
	if err != nil {
		return response, fmt.Errorf("send the batch: %w", err)
	}
	return response, nil
}

func readAnswer(response *http.Response, b *batch) ([]Refusal, error) {
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	if err != nil {
		return nil, fmt.Errorf("read the answer: %w", err)
	}
	var said answer
	parsed := json.Unmarshal(body, &said) == nil
	code := response.StatusCode
	if parsed && said.covers(b.records) &&
		(code == http.StatusOK || code == http.StatusBadRequest && said.Accepted == 0) {
		return said.refusals(b)
	}
	failure := &StatusError{Code: code, Detail: cmp.Or(said.Detail, said.Title, fmt.Sprintf("%.200q", body))}
	if code == http.StatusRequestTimeout || code == http.StatusTooManyRequests ||
		code >= http.StatusInternalServerError {
		return nil, failure
	}
	if code == http.StatusOK {
		failure.Detail = fmt.Sprintf("%.200q is no receipt for %d records", body, b.records)
	}
	return nil, backoff.Permanent(failure)
}

// covers reports whether the answer accounts for every record exactly once. This keeps a
// 200 from a proxy's login page from being taken as an acknowledgement.
func (a *answer) covers(records int) bool {
	slices.SortFunc(a.Rejected, func(x, y rejection) int { return cmp.Compare(x.Index, y.Index) })
	previous := -1
	for _, rejected := range a.Rejected {
		if rejected.Index <= previous || rejected.Index >= records {
			return false
		}
		previous = rejected.Index
	}
	return a.Accepted+len(a.Rejected) == records
}

func (a *answer) refusals(b *batch) ([]Refusal, error) {
	if len(a.Rejected) == 0 {
		return nil, nil
	}
	var sent headroomv1.UsageBatch
	if err := proto.Unmarshal(b.body, &sent); err != nil {
		return nil, backoff.Permanent(err)
	}
	refusals := make([]Refusal, len(a.Rejected))
	for i, rejected := range a.Rejected {
		refusals[i] = Refusal{b.first + int64(rejected.Index), sent.GetRecords()[rejected.Index], rejected.Reason}
	}
	return refusals, nil
}

func retryAfter(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 31); err == nil {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if at, err := http.ParseTime(header); err == nil {
		return min(at.Sub(now), maxRetryAfter)
	}
	return 0
}
