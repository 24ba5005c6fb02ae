package api

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v4"
)

const (
	maxAnswerBytes = 1 << 30
	firstRetry     = 100 * time.Millisecond
	longestRetry   = 15 * time.Second
)

// Request is a request in HTTP's own terms, for Do.
type Request struct {
	Method string
	// Path is such as "/v1/status". Build one that has names in it with [Path].
	Path   string
	Query  url.Values
	Header http.Header
	Body   Body
	// Repeatable says that a POST is safe to send twice, so it needs no Idempotency-Key.
	Repeatable bool
}

// Body is a request's content, already encoded.
type Body struct {
	// ContentType is such as "text/csv".
	ContentType string
	// ContentEncoding is set if Data is compressed, such as "gzip" or for Prometheus "snappy".
	ContentEncoding string
	Data            []byte
}

// Response is a successful answer to Do.
type Response struct {
	Status int
	Header http.Header
	Body   []byte
}

// Download is a successful answer that is read as it arrives. It must be closed.
type Download struct {
	io.ReadCloser
	ContentType string
	// Filename is the name that the server suggests, if it does. It may hold any text, so check it before using it
	// as a path.
	Filename string
}

// Path fills each {} of a pattern with the next of names, escaped so that any text stays one segment.
func Path(pattern string, names ...string) string {
	for _, name := range names {
		// A segment of only dots would be resolved like one in a file's path.
		pattern = strings.Replace(pattern, "{}", strings.ReplaceAll(url.PathEscape(name), ".", "%2E"), 1)
	}
	return pattern
}

// Do sends any request, with the client's token, retries and errors. The other methods are built on it.
// Use it for a route that is newer than this package, or to have an answer as it came.
func (c *Client) Do(ctx context.Context, request Request) (Response, error) {
	return c.fetch(ctx, request, 0)
}

// fetch is Do with a limit on each attempt, unless that is 0.
func (c *Client) fetch(ctx context.Context, request Request, attemptLimit time.Duration) (Response, error) {
	request = c.keyed(request)
	return retry(ctx, c.options, func() (Response, error) {
		attempt := ctx
		if attemptLimit > 0 {
			var cancel context.CancelFunc
			attempt, cancel = context.WithTimeout(ctx, attemptLimit)
			defer cancel()
		}
		response, err := c.send(attempt, request)
		if err != nil {
			return Response{}, err
		}
		defer response.Body.Close()
		body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes+1))
		if err != nil {
			return Response{}, &ConnectionError{c.options.URL, err}
		}
		if len(body) > maxAnswerBytes {
			return Response{}, fmt.Errorf("the server's answer is larger than %d MiB", maxAnswerBytes>>20)
		}
		return Response{response.StatusCode, response.Header, body}, nil
	})
}

// download is Do for an answer of any size. It retries only until the answer begins.
func (c *Client) download(ctx context.Context, request Request) (*Download, error) {
	return retry(ctx, c.options, func() (*Download, error) {
		response, err := c.send(ctx, request) //nolint:bodyclose // the caller closes the Download
		if err != nil {
			return nil, err
		}
		_, disposition, _ := mime.ParseMediaType(response.Header.Get("Content-Disposition")) // it may be absent
		return &Download{response.Body, response.Header.Get("Content-Type"), disposition["filename"]}, nil
	})
}

// keyed gives a request an Idempotency-Key, if it may be retried and needs one for that.
func (c *Client) keyed(request Request) Request {
	if request.Method != http.MethodPost || request.Repeatable || c.options.RetryFor < 0 ||
		request.Header.Get(keyHeader) != "" {
		return request
	}
	header := http.Header{}
	maps.Copy(header, request.Header)
	header.Set(keyHeader, rand.Text())
	request.Header = header
	return request
}

// send makes one attempt. It returns a response only if that is a success.
func (c *Client) send(ctx context.Context, request Request) (*http.Response, error) {
	if !strings.HasPrefix(request.Path, "/") || strings.Contains(request.Path+"/", "//") {
		return nil, fmt.Errorf("%w: a name is missing from %s", ErrInvalid, request.Path)
	}
	target := strings.TrimSuffix(c.options.URL+request.Path+"?"+request.Query.Encode(), "?")
	outgoing, err := http.NewRequestWithContext(ctx, request.Method, target, bytes.NewReader(request.Body.Data))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	maps.Copy(outgoing.Header, request.Header)
	if c.options.Token != "" {
		outgoing.Header.Set("Authorization", "Bearer "+c.options.Token)
	}
	if request.Body.ContentType != "" {
		outgoing.Header.Set("Content-Type", request.Body.ContentType)
	}
	if request.Body.ContentEncoding != "" {
		outgoing.Header.Set("Content-Encoding", request.Body.ContentEncoding)
	}
	// Without this check, net/http's refusal would pass for a failed connection, and be retried.
	for name := range outgoing.Header {
		if strings.ContainsFunc(outgoing.Header.Get(name), func(r rune) bool { return r < ' ' || r == 0x7f }) {
			return nil, fmt.Errorf("%w: the header %s has a control character", ErrInvalid, name)
		}
	}
	response, err := c.options.HTTPClient.Do(outgoing)
	if err != nil {
		// Do's own wrapper only repeats the URL.
		return nil, &ConnectionError{c.options.URL, errors.Unwrap(err)}
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		defer response.Body.Close()
		return nil, readError(c.options.URL, response)
	}
	return response, nil
}

// retry repeats an attempt while it fails with ErrUnavailable, waiting at least as long as the server asks.
func retry[T any](ctx context.Context, options Options, attempt func() (T, error)) (T, error) {
	var pauses *backoff.ExponentialBackOff
	for {
		result, err := attempt()
		if !errors.Is(err, ErrUnavailable) || options.RetryFor < 0 || ctx.Err() != nil {
			return result, err
		}
		if pauses == nil {
			pauses = backoff.NewExponentialBackOff(backoff.WithInitialInterval(firstRetry),
				backoff.WithMaxInterval(longestRetry), backoff.WithMaxElapsedTime(options.RetryFor))
		}
		wait := pauses.NextBackOff()
		if wait == backoff.Stop {
			return result, err
		}
		if refusal, answered := errors.AsType[*Error](err); answered {
			wait = max(wait, refusal.RetryAfter)
		}
		if options.OnRetry != nil {
			options.OnRetry(err, wait)
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return result, fmt.Errorf("%w, after: %w", ctx.Err(), err)
		}
	}
}
