package api

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
)

// Option changes one call. If the route doesn't take it, the call fails without being sent.
type Option struct {
	// name is that of a header, or of the dry run's query parameter.
	name, value string
}

const (
	keyHeader         = "Idempotency-Key"
	ifMatchHeader     = "If-Match"
	ifNoneMatchHeader = "If-None-Match"
	dryRunParameter   = "dry_run"
)

// IdempotencyKey names a POST, so that repeating the call within 24 hours returns the first answer and changes nothing.
// Without it each call makes up a key, which covers its own retries but not a restart of your program.
func IdempotencyKey(key string) Option { return Option{keyHeader, key} }

// IfMatch makes a write fail with ErrStale unless an account is at this revision, or the catalog at this version.
func IfMatch(revision int) Option { return Option{ifMatchHeader, `"` + strconv.Itoa(revision) + `"`} }

// IfAbsent makes PutAccount fail with ErrStale if the account exists.
func IfAbsent() Option { return Option{ifNoneMatchHeader, "*"} }

// DryRun checks a change to an account and previews it, but stores nothing.
func DryRun() Option { return Option{dryRunParameter, "true"} }

// operation is a request to a known route.
type operation struct {
	Request
	// takes names the options that the route has.
	takes []string
	// countsOnce means that the server spots a repeat by its content, so a key would only cost time.
	countsOnce bool
}

// with returns the request, with a call's options applied.
func (o operation) with(options []Option) (Request, error) {
	request := o.Request
	request.Header = http.Header{}
	request.Repeatable = o.countsOnce || !slices.Contains(o.takes, keyHeader)
	for _, option := range options {
		switch {
		case !slices.Contains(o.takes, option.name):
			return request, fmt.Errorf("%w: %s %s takes no %s", ErrInvalid, o.Method, o.Path, option.name)
		case option.name == dryRunParameter:
			request.Query = withParameter(request.Query, option.name, option.value)
			request.Repeatable = true
		default:
			request.Header.Set(option.name, option.value)
		}
	}
	return request, nil
}
