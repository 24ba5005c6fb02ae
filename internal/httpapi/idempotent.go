package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/headroom-metering/headroom/internal/httpapi/idempotency"
)

const (
	// IdempotencyHeader names a request, so that a repeat gets the first answer.
	IdempotencyHeader = "Idempotency-Key"
	// ReplayedHeader is set on an answer that was given before.
	ReplayedHeader = "Idempotent-Replayed"

	maxKeyLength = 255
	// longestKeyWait bounds a repeat's wait for the first request. It must be longer than a claim's lease.
	longestKeyWait = 25 * time.Second
	// keyedBodiesBytes bounds the total size of the bodies that are held for requests with a key.
	keyedBodiesBytes = 64 << 20
)

// Effect says what running a POST twice does. It decides what becomes of a repeat of a request whose process died.
type Effect int

const (
	// Cumulative requests take effect each time that they run, so such a repeat is refused.
	Cumulative Effect = iota
	// Resumable requests find what an earlier run has done, perhaps by RequestID, so such a repeat is run.
	Resumable
	// ReadOnly requests change nothing, and their Idempotency-Key is ignored.
	ReadOnly
)

func (route Route) takesKey() bool {
	return strings.HasPrefix(route.Pattern, "POST ") && route.Effect != ReadOnly && !route.Public
}

// keyParameter describes the header in the OpenAPI document.
func keyParameter() *huma.Param {
	return &huma.Param{
		Name: IdempotencyHeader,
		In:   "header",
		Description: "Any name for this request, such as a UUID. For 24 hours a repeat gets the first answer, " +
			"and another request under the same key gets 422.",
		Schema: &huma.Schema{Type: huma.TypeString},
	}
}

type requestIDKey struct{}

// RequestID returns a name that is the same for every run of a request with an Idempotency-Key, or "" if it has none.
func RequestID(ctx context.Context) string {
	id, _ := ctx.Value(requestIDKey{}).(string)
	return id
}

// serveOnce runs a request that has an Idempotency-Key, or gives it the first answer.
// If it returns an error, it has written nothing.
func (r *Router) serveOnce(route Route, w http.ResponseWriter, request *http.Request, next http.HandlerFunc) error {
	key, err := idempotencyKey(request)
	if err != nil {
		return err
	}
	weight := min(request.ContentLength, MaxBodyBytes)
	if weight < 0 {
		weight = MaxBodyBytes
	}
	if err := r.keyedBodies.Acquire(request.Context(), weight); err != nil {
		return fmt.Errorf("too many large requests are arriving at once: %w", err)
	}
	defer r.keyedBodies.Release(weight)
	digest, err := digestRequest(w, request)
	if err != nil {
		return err
	}
	waiting, cancel := context.WithTimeout(request.Context(), longestKeyWait)
	defer cancel()
	claim, answer, err := r.answers.Begin(waiting, idempotency.Request{
		Token:     bearer(request),
		Key:       key,
		Digest:    digest,
		Resumable: route.Effect == Resumable,
	})
	if err != nil {
		return keyProblem(err)
	}
	if claim == nil {
		w.Header().Set(ReplayedHeader, "true")
	} else {
		answer = r.runClaimed(route, claim, request, next)
	}
	maps.Copy(w.Header(), answer.Header)
	w.WriteHeader(answer.Status)
	_, _ = w.Write(answer.Body) // it fails only if the caller has disconnected
	return nil
}

// runClaimed stores the answer before it is sent, so that a repeat never misses one that the caller has seen.
func (r *Router) runClaimed(
	route Route, claim *idempotency.Claim, request *http.Request, next http.HandlerFunc,
) *idempotency.Answer {
	defer claim.Close()
	ctx, cancel := context.WithTimeout(claim.Context(), cmp.Or(route.Timeout, defaultTimeout))
	defer cancel()
	held := &heldAnswer{idempotency.Answer{Status: http.StatusOK, Header: http.Header{}}}
	next(held, request.WithContext(context.WithValue(ctx, requestIDKey{}, claim.RequestID)))

	var err error
	if temporary(held.answer.Status) {
		err = claim.Release(claim.Context())
	} else {
		err = claim.Finish(claim.Context(), held.answer)
	}
	if err != nil {
		// The request has run, so its caller is still better off with the answer.
		r.parts.Log.Warn("could not remember an answer", "operation", route.ID, "error", err)
	}
	return &held.answer
}

func temporary(status int) bool {
	return status == http.StatusRequestTimeout || status == http.StatusTooManyRequests ||
		status >= http.StatusInternalServerError
}

func idempotencyKey(request *http.Request) (string, error) {
	keys := request.Header.Values(IdempotencyHeader)
	if len(keys) > 1 || keys[0] == "" || len(keys[0]) > maxKeyLength {
		return "", Status(http.StatusBadRequest,
			fmt.Sprintf("send one %s, of 1 to %d bytes", IdempotencyHeader, maxKeyLength))
	}
	return keys[0], nil
}

// digestRequest sums up what a request asks for. It reads the body, and leaves a copy in its place.
func digestRequest(w http.ResponseWriter, request *http.Request) ([]byte, error) {
	// A writer that has no deadlines can't be kept waiting either.
	controller := http.NewResponseController(w)
	_ = controller.SetReadDeadline(time.Now().Add(defaultTimeout))
	body, err := io.ReadAll(http.MaxBytesReader(w, request.Body, MaxBodyBytes))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, tooLarge(MaxBodyBytes)
	}
	if err != nil {
		return nil, Status(http.StatusBadRequest, "the body can't be read: "+err.Error())
	}
	_ = controller.SetReadDeadline(time.Time{})
	request.Body = io.NopCloser(bytes.NewReader(body))

	digest := sha256.New()
	fmt.Fprintf(digest, "%q", []string{
		request.Pattern,
		request.URL.Path,
		request.URL.Query().Encode(),
		request.Header.Get("If-Match"),
	})
	// A CloudEvent in binary mode has its attributes in headers.
	attributes := http.Header{}
	for name, values := range request.Header {
		if strings.HasPrefix(name, "Ce-") {
			attributes[name] = values
		}
	}
	fmt.Fprintf(digest, "%q", attributes)
	digest.Write(body)
	return digest.Sum(nil), nil
}

// keyProblem gives a status to the errors for which the default, 503, is wrong.
func keyProblem(err error) error {
	switch {
	case errors.Is(err, idempotency.ErrReused):
		return Status(http.StatusUnprocessableEntity, err.Error())
	case errors.Is(err, idempotency.ErrInDoubt):
		return Status(http.StatusConflict, err.Error())
	case errors.Is(err, idempotency.ErrTooLarge):
		return Status(http.StatusGone, err.Error())
	case errors.Is(err, idempotency.ErrOverBudget):
		return Status(http.StatusTooManyRequests, err.Error())
	}
	return err
}

// heldAnswer is a ResponseWriter that sends nothing.
type heldAnswer struct{ answer idempotency.Answer }

func (h *heldAnswer) Header() http.Header { return h.answer.Header }

func (h *heldAnswer) WriteHeader(status int) { h.answer.Status = status }

func (h *heldAnswer) Write(data []byte) (int, error) {
	h.answer.Body = append(h.answer.Body, data...)
	return len(data), nil
}
