package auth

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// consumerRequests is where the accounts' configuration sends a scoped client's requests to create a consumer.
const consumerRequests = "headroom.consumers."

// consumerRequest keeps the settings as they came, since NATS may know some that this release doesn't.
type consumerRequest struct {
	Stream   string                     `json:"stream_name"`
	Config   map[string]json.RawMessage `json:"config"`
	Action   json.RawMessage            `json:"action,omitempty"`
	Pedantic bool                       `json:"pedantic,omitempty"`
}

// ScreenConsumers passes on scoped clients' requests for pull consumers, and refuses any other, until ctx ends.
//
// NATS publishes a push consumer's messages to whatever subject it names, with no check of permissions. That could
// be a subject of Headroom's state, and permissions can't tell one kind of consumer from the other.
func ScreenConsumers(ctx context.Context, b *bus.Bus) error {
	const workers, waiting = 8, 256
	// If the channel is full NATS drops the request, and the client asks again.
	requests := make(chan *nats.Msg, waiting)
	subscription, err := b.Conn.ChanQueueSubscribe(consumerRequests+">", "headroom", requests)
	if err != nil {
		return fmt.Errorf("subscribe to requests for consumers: %w", err)
	}
	defer func() { _ = subscription.Unsubscribe() }()
	var group errgroup.Group
	group.SetLimit(workers)
	for {
		select {
		case <-ctx.Done():
			return group.Wait()
		case request := <-requests:
			// Only a request from the clients' account has such a reply subject, which leads back there.
			if strings.HasPrefix(request.Reply, "_R_.") {
				group.Go(func() error {
					_ = request.Respond(createConsumer(ctx, b, request)) // the client will ask again
					return nil
				})
			}
		}
	}
}

func createConsumer(ctx context.Context, b *bus.Bus, message *nats.Msg) []byte {
	var request consumerRequest
	if err := json.Unmarshal(message.Data, &request); err != nil {
		return refuseConsumer(http.StatusBadRequest, "the request is not valid JSON")
	}
	for name, value := range request.Config {
		// NATS matches names as encoding/json does, in any letter case.
		pushes := slices.ContainsFunc([]string{"deliver_subject", "direct", "sourcing"},
			func(setting string) bool { return strings.EqualFold(name, setting) })
		if pushes && !slices.Contains([]string{`""`, "false", "null"}, string(value)) {
			return refuseConsumer(http.StatusForbidden, "this token may only create pull consumers")
		}
	}
	checked, err := json.Marshal(request)
	if err != nil {
		return refuseConsumer(http.StatusBadRequest, err.Error())
	}
	ctx, cancel := context.WithTimeout(ctx, calloutTimeout)
	defer cancel()
	subject := "$JS.API.CONSUMER.CREATE." + strings.TrimPrefix(message.Subject, consumerRequests)
	// A line that only just fitted on its way here could be too long now, and NATS would close the connection.
	const longestSubject = 3800
	if len(subject) > longestSubject {
		return refuseConsumer(http.StatusBadRequest, "the consumer's name and filter are too long")
	}
	answer, err := b.Conn.RequestWithContext(ctx, subject, checked)
	if err != nil {
		return refuseConsumer(http.StatusServiceUnavailable, "JetStream does not answer")
	}
	return answer.Data
}

// refuseConsumer words a refusal as JetStream does.
func refuseConsumer(status int, reason string) []byte {
	const createFailed = 10012
	return fmt.Appendf(nil, `{"type":"io.nats.jetstream.api.v1.consumer_create_response",`+
		`"error":{"code":%d,"err_code":%d,"description":%q}}`, status, createFailed, reason)
}
