package console

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/httpapi"
)

const (
	pageTimeout    = time.Minute
	sessionSeconds = 12 * 60 * 60
	maxSignInBytes = 16 << 10
)

// page answers a request. If it returns an error, it must have written nothing.
type page func(*pageRequest) error

// cookieName differs between deployments, because browsers share cookies between a host's ports.
func (c *console) cookieName() string { return "headroom_" + c.Bus.EventID("console")[:8] }

func (c *console) setCookie(w http.ResponseWriter, request *http.Request, token string, seconds int) {
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // Secure is set wherever there is TLS
		Name:     c.cookieName(),
		Value:    base64.RawURLEncoding.EncodeToString([]byte(token)),
		Path:     Root,
		MaxAge:   seconds,
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode,
		Secure:   request.TLS != nil || request.Header.Get("X-Forwarded-Proto") == "https",
	})
}

func (c *console) cookieToken(request *http.Request) string {
	cookie, err := request.Cookie(c.cookieName())
	if err != nil {
		return ""
	}
	token, err := base64.RawURLEncoding.DecodeString(cookie.Value)
	if err != nil {
		return ""
	}
	return string(token)
}

// admit returns the grant of a token that may use the console.
func (c *console) admit(ctx context.Context, token string) (auth.Grant, error) {
	grant, err := c.tokens.Check(ctx, token)
	if err == nil && !grant.Is(auth.Reader) {
		return auth.Grant{}, httpapi.Status(http.StatusForbidden, fmt.Sprintf(
			"a token with the role %s can't use the console: sign in with an admin's or a reader's",
			grant.Role))
	}
	return grant, err
}

// guard is the one place that decides whose data a page shows. Pages must take their
// account from pageRequest.Account, and never from the URL.
func (c *console) guard(show page, timeout time.Duration) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		ctx, cancel := context.WithTimeout(request.Context(), timeout)
		defer cancel()
		v := c.newPageRequest(w, request.WithContext(ctx))
		var err error
		v.Grant, err = c.admit(ctx, c.cookieToken(request))
		if errors.Is(err, auth.ErrBadToken) {
			redirect(w, request, link("sign-in", "next", request.URL.RequestURI()))
			return
		}
		if err == nil {
			v.Account, err = httpapi.Account(auth.With(ctx, v.Grant), v.Query("account"))
		}
		if err == nil {
			v.Clock = c.Terms.Current().Of(v.Account).Account.Clock
			if v.Account == "" {
				v.Clock = utc
			}
			select {
			case c.drawing <- struct{}{}:
				defer func() { <-c.drawing }()
				err = show(v)
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		if err != nil {
			v.fail(err)
		}
	})
}

type signInPage struct{ Next, Problem string }

func (c *console) signInForm(w http.ResponseWriter, request *http.Request) {
	v := c.newPageRequest(w, request)
	if err := render(v, "sign-in", "Sign in", signInPage{Next: v.Query("next")}); err != nil {
		v.fail(err)
	}
}

func (c *console) signIn(w http.ResponseWriter, request *http.Request) {
	request.Body = http.MaxBytesReader(w, request.Body, maxSignInBytes)
	token := strings.TrimSpace(request.PostFormValue("token"))
	next := request.PostFormValue("next")
	if _, err := c.admit(request.Context(), token); err != nil {
		v := c.newPageRequest(w, request)
		v.status = statusOf(err)
		if err := render(v, "sign-in", "Sign in", signInPage{next, sentence(err.Error())}); err != nil {
			v.fail(err)
		}
		return
	}
	c.setCookie(w, request, token, sessionSeconds)
	redirect(w, request, next)
}

func redirect(w http.ResponseWriter, request *http.Request, address string) {
	http.Redirect(w, request, ownPage(address), http.StatusSeeOther) //nolint:gosec // ownPage never leaves the console
}

// ownPage returns an address if it is one of the console's pages, and else the first page.
func ownPage(address string) string {
	target, err := url.Parse(address)
	if err != nil {
		return Root
	}
	name, under := strings.CutPrefix(target.Path, Root)
	if !under || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz-") != "" {
		return Root
	}
	return (&url.URL{Path: Root + name, RawQuery: target.Query().Encode()}).String()
}

func (c *console) signOut(w http.ResponseWriter, request *http.Request) {
	c.setCookie(w, request, "", -1)
	redirect(w, request, link("sign-in"))
}
