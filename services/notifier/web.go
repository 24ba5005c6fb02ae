package notifier

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/metering/alert"
)

// sender makes one attempt.
type sender func(ctx context.Context, m *message, now time.Time) error

// refusedError is a permanent failure: retrying the same message would not help.
type refusedError struct{ error }

// busyError is a failure after which the receiver has asked for a pause.
type busyError struct {
	error
	until time.Time
}

// longestRetryAfter keeps one mistaken answer from silencing a receiver for good.
const longestRetryAfter = 6 * time.Hour

// retryAfter reads that header, which is a number of seconds or a date. It returns 0 if there is none.
func retryAfter(header http.Header, now time.Time) time.Duration {
	text := strings.TrimSpace(header.Get("Retry-After"))
	if seconds, err := strconv.ParseUint(text, 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, longestRetryAfter)
	}
	if date, err := http.ParseTime(text); err == nil {
		return min(date.Sub(now), longestRetryAfter)
	}
	return 0
}

// A redirect would turn the POST into a GET, which would seem to succeed.
var client = &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

// post names only the host in its errors, as the rest of a URL may be secret.
func post(ctx context.Context, target *url.URL, header http.Header, body []byte, now time.Time) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, target.String(), bytes.NewReader(body))
	if err != nil {
		return refusedError{fmt.Errorf("no request to %s can be made", target.Host)}
	}
	request.Header = header
	header.Set("Content-Type", "application/json")
	header.Set("User-Agent", "Headroom")
	response, err := client.Do(request)
	if err != nil {
		return fmt.Errorf("no answer from %s: %w", target.Host, errors.Unwrap(err))
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, 64<<10) // only so that the connection can be used again
	err = fmt.Errorf("%s answered %d %s", target.Host, response.StatusCode, http.StatusText(response.StatusCode))
	switch response.StatusCode {
	case http.StatusBadRequest, http.StatusGone, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity:
		return refusedError{err}
	}
	if response.StatusCode < http.StatusMultipleChoices {
		return nil
	}
	if pause := retryAfter(response.Header, now); pause > 0 {
		return busyError{fmt.Errorf("%w, and asked for a pause of %v", err, pause.Round(time.Second)), now.Add(pause)}
	}
	return err
}

// envelope is the body that Standard Webhooks recommends.
type envelope struct {
	Type      string          `json:"type"`
	Timestamp time.Time       `json:"timestamp"`
	Data      json.RawMessage `json:"data"`
}

// webhook signs with each secret that is given. A receiver accepts a message if any one signature is right.
func webhook(target *url.URL, secret, previous string) (sender, error) {
	var signers []*standardwebhooks.Webhook
	for _, key := range slices.Compact([]string{secret, cmp.Or(previous, secret)}) {
		signer, err := standardwebhooks.NewWebhook(key)
		if err != nil || len(strings.TrimPrefix(key, "whsec_")) < 32 {
			return nil, errors.New("a webhook needs a secret of 24 bytes or more in base64, " +
				"such as from: echo whsec_$(openssl rand -base64 32)")
		}
		signers = append(signers, signer)
	}
	return func(ctx context.Context, m *message, now time.Time) error {
		body, err := json.Marshal(envelope{m.kind, m.time, m.payload})
		if err != nil {
			return fmt.Errorf("encode the event: %w", err)
		}
		id := url.QueryEscape(m.id)
		signatures := make([]string, len(signers))
		for i, signer := range signers {
			signatures[i], err = signer.Sign(id, now, body)
			if err != nil {
				return fmt.Errorf("sign the event: %w", err)
			}
		}
		return post(ctx, target, http.Header{
			"Webhook-Id":        {id},
			"Webhook-Timestamp": {strconv.FormatInt(now.Unix(), 10)},
			"Webhook-Signature": {strings.Join(signatures, " ")},
		}, body, now)
	}, nil
}

type slackText struct {
	Type  string `json:"type"`
	Text  string `json:"text"`
	Emoji bool   `json:"emoji"`
}

type slackBlock struct {
	Type string    `json:"type"`
	Text slackText `json:"text"`
}

// slackMessage has its text twice: Slack shows the blocks, and Slack-compatible services show Text.
type slackMessage struct {
	Text   string       `json:"text"`
	Markup bool         `json:"mrkdwn"`
	Blocks []slackBlock `json:"blocks"`
}

// slackEscape also breaks up a bare @name, which Slack-compatible services treat as a mention.
var slackEscape = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", "@", "@\u200b")

func slack(target *url.URL) sender {
	return func(ctx context.Context, m *message, now time.Time) error {
		// A block takes 3,000 characters.
		text := fmt.Sprintf("%.2900s", slackEscape.Replace(m.title+"\n"+strings.Join(m.details, "\n")))
		body, err := json.Marshal(slackMessage{
			Text: text, Blocks: []slackBlock{{"section", slackText{Type: "plain_text", Text: text}}},
		})
		if err != nil {
			return fmt.Errorf("encode the message: %w", err)
		}
		return post(ctx, target, http.Header{}, body, now)
	}
}

// postableAlert is an alert in Alertmanager's API v2. Its labels are its identity.
type postableAlert struct {
	Labels struct {
		Name     string        `json:"alertname"`
		Source   string        `json:"source"`
		Account  string        `json:"account,omitempty"`
		Resource string        `json:"resource,omitempty"`
		By       catalog.Split `json:"by,omitempty"`
		Scope    string        `json:"scope,omitempty"`
	} `json:"labels"`
	Annotations struct {
		Summary string `json:"summary"`
		Value   string `json:"value,omitempty"`
		Limit   string `json:"limit,omitempty"`
		Unit    string `json:"unit,omitempty"`
	} `json:"annotations"`
	StartsAt time.Time `json:"startsAt"`
	EndsAt   time.Time `json:"endsAt"`
}

// Alertmanager expires an alert that is not sent again. firingFor is long enough to survive a few missed reminders.
const (
	remindEvery = time.Minute
	firingFor   = 5 * remindEvery
)

func alertmanager(base *url.URL, token string) sender {
	target := base
	if !strings.HasSuffix(base.Path, "/api/v2/alerts") {
		target = base.JoinPath("api/v2/alerts")
	}
	return func(ctx context.Context, m *message, now time.Time) error {
		e := m.alert
		posted := postableAlert{StartsAt: e.Since, EndsAt: e.Time}
		if e.State == alert.Firing {
			posted.EndsAt = now.Add(firingFor).UTC()
		}
		labels := &posted.Labels
		notes := &posted.Annotations
		labels.Name = e.Name
		labels.Source = "headroom"
		labels.Account = e.Account
		labels.Resource = e.Resource
		labels.By = e.By
		labels.Scope = e.Scope
		notes.Summary = e.Summary
		notes.Value = e.Value
		notes.Limit = e.Limit
		notes.Unit = e.Unit
		body, err := json.Marshal([]postableAlert{posted})
		if err != nil {
			return fmt.Errorf("encode the alert: %w", err)
		}
		header := http.Header{}
		if token != "" {
			header.Set("Authorization", "Bearer "+token)
		}
		return post(ctx, target, header, body, now)
	}
}
