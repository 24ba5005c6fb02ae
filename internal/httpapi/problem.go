package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

const problemType = "application/problem+json"

// Status returns an error that is answered with a status of its own.
func Status(code int, detail string) error { return huma.NewError(code, detail) }

// problem gives an error its HTTP status. An unclassified error means that NATS,
// ClickHouse or a service is unavailable, so it gets 503, which callers retry.
func (r *Router) problem(route Route, err error) error {
	problem, classified := errors.AsType[huma.StatusError](err)
	if !classified {
		code := http.StatusServiceUnavailable
		switch {
		case errors.Is(err, auth.ErrBadToken):
			code = http.StatusUnauthorized
		case errors.Is(err, errs.ErrInvalid):
			code = http.StatusBadRequest
		case errors.Is(err, errs.ErrNotFound):
			code = http.StatusNotFound
		case errors.Is(err, errs.ErrConflict), errors.Is(err, bus.ErrConflict):
			code = http.StatusConflict
		case errors.Is(err, query.ErrPruned):
			code = http.StatusGone
		default:
			// The caller has left, or a wait was ended on purpose.
			if !errors.Is(err, context.Canceled) {
				r.parts.Log.Warn("could not answer a request", "operation", route.ID, "error", err)
			}
		}
		problem = huma.NewError(code, err.Error())
	}
	switch problem.GetStatus() {
	case http.StatusUnauthorized:
		return huma.ErrorWithHeaders(problem, http.Header{"WWW-Authenticate": {"Bearer"}})
	case http.StatusServiceUnavailable, http.StatusTooManyRequests:
		return huma.ErrorWithHeaders(problem, http.Header{"Retry-After": {"1"}})
	}
	return problem
}

// fail answers with an error, in the route's format.
func (r *Router) fail(route Route, w http.ResponseWriter, request *http.Request, err error) {
	err = r.problem(route, err)
	if route.EncodeError == nil {
		writeProblem(w, err)
		return
	}
	problem := startProblem(w, err)
	mediaType, body := route.EncodeError(request, problem.GetStatus(), problem.Error())
	if body == nil {
		writeProblem(w, err)
		return
	}
	w.Header().Set("Content-Type", mediaType)
	w.WriteHeader(problem.GetStatus())
	_, _ = w.Write(body) // it fails only if the caller has disconnected
}

// startProblem sets the headers that come with an error, and returns its problem.
func startProblem(w http.ResponseWriter, err error) huma.StatusError {
	if extra, found := errors.AsType[huma.HeadersError](err); found {
		for name, values := range extra.GetHeaders() {
			w.Header().Set(name, values[0])
		}
	}
	problem, _ := errors.AsType[huma.StatusError](err)
	return problem
}

func writeProblem(w http.ResponseWriter, err error) {
	problem := startProblem(w, err)
	w.Header().Set("Content-Type", problemType)
	w.WriteHeader(problem.GetStatus())
	_ = json.NewEncoder(w).Encode(problem) // it fails only if the caller has disconnected
}

// WriteJSON answers a raw route.
func WriteJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the caller has disconnected
}

// unrouted turns the mux's own plain-text 404 and 405 into problems.
type unrouted struct {
	http.ResponseWriter
	request *http.Request
	refused bool
}

func (u *unrouted) WriteHeader(status int) {
	u.refused = status >= http.StatusBadRequest
	if !u.refused {
		u.ResponseWriter.WriteHeader(status)
		return
	}
	writeProblem(u.ResponseWriter,
		Status(status, "there is no route "+u.request.Method+" "+u.request.URL.Path+": see /openapi.json"))
}

func (u *unrouted) Write(data []byte) (int, error) {
	if u.refused {
		return len(data), nil
	}
	return u.ResponseWriter.Write(data)
}
