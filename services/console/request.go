package console

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

var utc calendar.Clock

// pageRequest is one request for a page. Templates use its exported fields and methods.
type pageRequest struct {
	Grant auth.Grant
	// Account is the one that the page is narrowed to. Only an admin's can be empty.
	Account string
	Clock   calendar.Clock
	Title   string
	// Refresh is how many seconds the page waits before it fetches itself again, or 0 for never.
	Refresh int

	console *console
	ctx     context.Context
	w       http.ResponseWriter
	request *http.Request
	query   url.Values
	nowMs   int64
	status  int
}

func (c *console) newPageRequest(w http.ResponseWriter, request *http.Request) *pageRequest {
	return &pageRequest{
		console: c,
		ctx:     request.Context(),
		w:       w,
		request: request,
		query:   request.URL.Query(),
		nowMs:   c.Now().UnixMilli(),
		status:  http.StatusOK,
	}
}

// Admin reports whether the visitor may see every account.
func (v *pageRequest) Admin() bool { return v.Grant.Role == auth.Admin }

var errAdminOnly = httpapi.Status(http.StatusForbidden, "this page covers every account, so it needs an admin's token")

// Query returns a parameter of the page's address.
func (v *pageRequest) Query(name string) string { return v.query.Get(name) }

// link returns the address of a page, with pairs of parameters, leaving out the empty ones.
func link(page string, pairs ...string) string { return address(Root+page, url.Values{}, pairs) }

func address(path string, query url.Values, pairs []string) string {
	for i := 0; i+1 < len(pairs); i += 2 {
		query.Set(pairs[i], pairs[i+1])
		if pairs[i+1] == "" {
			query.Del(pairs[i])
		}
	}
	return (&url.URL{Path: path, RawQuery: query.Encode()}).String()
}

// Link is like link, and keeps the page's account.
func (v *pageRequest) Link(page string, pairs ...string) string {
	return link(page, append([]string{"account", v.Account}, pairs...)...)
}

// With returns the page's own address with some parameters changed.
func (v *pageRequest) With(pairs ...string) string {
	return address(v.request.URL.Path, v.request.URL.Query(), pairs)
}

// When writes a moment on the page's clock.
func (v *pageRequest) When(at time.Time) string {
	at = at.In(v.Clock.Location())
	if at.Year() != v.Clock.Time(v.nowMs).Year() {
		return at.Format("2 Jan 2006 15:04:05")
	}
	return at.Format("2 Jan 15:04:05")
}

// Day writes a date on the page's clock.
func (v *pageRequest) Day(at time.Time) string { return at.In(v.Clock.Location()).Format("2 Jan 2006") }

// Stretch writes a range on the page's clock.
func (v *pageRequest) Stretch(start, end time.Time) string {
	return stretch(start, end, v.Clock.Location())
}

// Ago writes how far a moment is from now.
func (v *pageRequest) Ago(at time.Time) string {
	if at.UnixMilli() > v.nowMs+timeline.Second {
		return "in " + length(at.UnixMilli()-v.nowMs)
	}
	return length(max(v.nowMs-at.UnixMilli(), timeline.Second)) + " ago"
}

// Around links to the chart of an account's resource, showing a stretch of time with some room on each side.
func (v *pageRequest) Around(account, resource string, start, end time.Time) string {
	room := max(end.Sub(start)/2, 15*time.Minute)
	return link("account", "account", account, "resource", resource,
		"from", stamp(start.Add(-room)), "to", stamp(end.Add(room)))
}

type tab struct {
	Label, Link string
	Current     bool
}

// Tabs returns the navigation links, which keep the page's account.
func (v *pageRequest) Tabs() (tabs []tab) {
	current := strings.TrimPrefix(v.request.URL.Path, Root)
	switch current {
	case "invoice", "line":
		current = "invoices"
	case "unit":
		current = "work"
	}
	if v.Admin() {
		tabs = append(tabs, tab{"Overview", Root, current == ""})
	}
	add := func(label, page string) { tabs = append(tabs, tab{label, v.Link(page), current == page}) }
	if v.Account != "" {
		add("Usage", "account")
	}
	add("Invoices", "invoices")
	add("Market", "market")
	add("Images", "images")
	add("Work", "work")
	add("Alerts", "alerts")
	if v.Admin() {
		add("What if", "what-if")
	}
	return tabs
}

// pager links to the pages either side of one of a list.
type pager struct{ Previous, Next, Label string }

// offset returns where the page named by a parameter starts.
func (v *pageRequest) offset(parameter string, size int) int {
	number, err := strconv.ParseUint(v.Query(parameter), 10, 20)
	if err != nil || number == 0 {
		return 0
	}
	return (int(number) - 1) * size
}

func (v *pageRequest) pager(parameter string, size int, more bool) (p pager) {
	number := v.offset(parameter, size)/size + 1
	p.Label = "Page " + strconv.Itoa(number)
	if number > 1 {
		p.Previous = v.With(parameter, strconv.Itoa(number-1))
	}
	if more {
		p.Next = v.With(parameter, strconv.Itoa(number+1))
	}
	return p
}

// paged returns the requested page of a list.
func paged[T any](v *pageRequest, parameter string, size int, all []T) ([]T, pager) {
	start := min(v.offset(parameter, size), len(all))
	end := min(start+size, len(all))
	p := v.pager(parameter, size, end < len(all))
	if start < end {
		p.Label = fmt.Sprintf("%s–%s of %s", count(start+1), count(end), count(len(all)))
	}
	return all[start:end], p
}

// matches reports whether a name contains the page's search text, ignoring case.
func (v *pageRequest) matches(name string) bool {
	return strings.Contains(strings.ToLower(name), strings.ToLower(strings.TrimSpace(v.Query("q"))))
}

// needAccount refuses a page that is about one account when none is named.
func (v *pageRequest) needAccount() error {
	if v.Account == "" {
		return errs.Invalid("this page needs an account: choose one on the overview")
	}
	return nil
}

// render renders into a buffer first, so that an error never leaves half a page.
func render[T any](v *pageRequest, name, title string, data T) error {
	v.Title = title
	var text bytes.Buffer
	err := v.console.templates[name].ExecuteTemplate(&text, "layout", struct {
		*pageRequest
		Page T
	}{v, data})
	if err != nil {
		return fmt.Errorf("draw the page %s: %w", name, err)
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(v.status)
	_, _ = text.WriteTo(v.w) // it fails only if the browser has disconnected
	return nil
}

func statusOf(err error) int {
	if problem, classified := errors.AsType[huma.StatusError](err); classified {
		return problem.GetStatus()
	}
	switch {
	case errors.Is(err, auth.ErrBadToken):
		return http.StatusUnauthorized
	case errors.Is(err, errs.ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, errs.ErrNotFound):
		return http.StatusNotFound
	case errors.Is(err, errs.ErrConflict):
		return http.StatusConflict
	case errors.Is(err, query.ErrPruned):
		return http.StatusGone
	}
	return http.StatusServiceUnavailable
}

func (v *pageRequest) fail(err error) {
	if errors.Is(v.ctx.Err(), context.Canceled) {
		return
	}
	if !v.Admin() {
		v.Account = v.Grant.Account
	}
	detail := sentence(err.Error())
	v.status = statusOf(err)
	v.Refresh = 0
	if v.status == http.StatusServiceUnavailable {
		v.console.Log.Warn("could not show a page", "path", v.request.URL.Path, "error", err)
		// Only an admin sees the cause, which may name servers or another account.
		v.Refresh = 5
		if !v.Admin() {
			detail = "The usage can't be read just now. This page will try again."
		}
	}
	if err := render(v, "problem", http.StatusText(v.status), detail); err != nil {
		http.Error(v.w, err.Error(), http.StatusInternalServerError)
	}
}
