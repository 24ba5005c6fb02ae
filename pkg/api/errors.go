package api

import (
	"cmp"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// The classes of failure, for errors.Is.
var (
	// ErrInvalid is a request that would be refused again: 400, 413, 415 or 422.
	ErrInvalid = errors.New("the request is invalid")
	// ErrUnauthorized is a token that is missing, unknown, expired or revoked: 401.
	ErrUnauthorized = errors.New("the token is not valid")
	// ErrForbidden is a token of another role or account: 403.
	ErrForbidden = errors.New("the token does not allow it")
	// ErrNotFound is 404.
	ErrNotFound = errors.New("not found")
	// ErrConflict is a request that the present state does not allow: 409.
	ErrConflict = errors.New("conflict")
	// ErrGone is something that is no longer kept: 410.
	ErrGone = errors.New("no longer kept")
	// ErrStale is a write whose IfMatch or IfAbsent did not hold: 412.
	ErrStale = errors.New("it has changed since it was read")
	// ErrUnavailable is a failure that may pass: no answer, 408, 429 or 5xx. A write may have taken effect all the
	// same.
	ErrUnavailable = errors.New("the server is unavailable")
)

const (
	maxErrorBytes = 64 << 20
	maxRetryAfter = 5 * time.Minute
)

// Error is an answer with an error status.
type Error struct {
	// Status is the HTTP status, such as 404.
	Status int
	// Detail is the server's explanation. A proxy's answer has none.
	Detail string
	// Problems lists what is wrong with the request, where that can be several things.
	Problems []Problem
	// RetryAfter is how long the server asked callers to wait, if it did.
	RetryAfter time.Duration
	// Body is the answer as it came.
	Body []byte

	server string
}

// Problem is one thing that is wrong with a request.
type Problem struct {
	// Location is such as "body.plan" or "query.limit". It may be empty.
	Location string `json:"location"`
	Message  string `json:"message"`
}

func (e *Error) Error() string {
	text := cmp.Or(e.Detail, e.server+" answered "+strconv.Itoa(e.Status)+" "+http.StatusText(e.Status))
	for _, problem := range e.Problems {
		if strings.Contains(e.Detail, problem.Message) {
			continue
		}
		text += "\n  "
		if problem.Location != "" {
			text += problem.Location + ": "
		}
		text += problem.Message
	}
	return text
}

// Is reports whether target is the error's class.
func (e *Error) Is(target error) bool {
	switch e.Status {
	case http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnsupportedMediaType,
		http.StatusUnprocessableEntity:
		return target == ErrInvalid
	case http.StatusUnauthorized:
		return target == ErrUnauthorized
	case http.StatusForbidden:
		return target == ErrForbidden
	case http.StatusNotFound:
		return target == ErrNotFound
	case http.StatusConflict:
		return target == ErrConflict
	case http.StatusGone:
		return target == ErrGone
	case http.StatusPreconditionFailed:
		return target == ErrStale
	case http.StatusRequestTimeout, http.StatusTooManyRequests:
		return target == ErrUnavailable
	}
	return e.Status >= http.StatusInternalServerError && target == ErrUnavailable
}

func readError(server string, response *http.Response) *Error {
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxErrorBytes)) // the status is worth reporting without it
	var problem struct {
		Detail string    `json:"detail"`
		Errors []Problem `json:"errors"`
	}
	_ = json.Unmarshal(body, &problem) // a proxy's answer is not JSON
	return &Error{
		Status:     response.StatusCode,
		Detail:     problem.Detail,
		Problems:   problem.Errors,
		RetryAfter: retryAfter(response.Header.Get("Retry-After"), time.Now()),
		Body:       body,
		server:     server,
	}
}

func retryAfter(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 31); err == nil {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if at, err := http.ParseTime(header); err == nil {
		return min(max(at.Sub(now), 0), maxRetryAfter)
	}
	return 0
}

// ConnectionError is a request that got no answer, or only part of one.
type ConnectionError struct {
	// URL is the server.
	URL string
	Err error
}

func (e *ConnectionError) Error() string { return "no answer from " + e.URL + ": " + e.Err.Error() }

// Unwrap returns the cause.
func (e *ConnectionError) Unwrap() error { return e.Err }

// Is matches ErrUnavailable, unless the cause is one that waiting doesn't cure.
func (e *ConnectionError) Is(target error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](e.Err)
	return target == ErrUnavailable && !untrusted && !errors.Is(e.Err, http.ErrSchemeMismatch)
}
