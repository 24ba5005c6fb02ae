package auth

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/wakeup"
)

// Callout admits NATS clients by their Headroom tokens, through the server's auth callout.
type Callout struct {
	Tokens *Tokens
	// Issuer signs the answers. The server's configuration has its public key.
	Issuer nkeys.KeyPair
	// Account is the NATS account that holds Headroom's streams. Tokens other than an admin's
	// are placed in a second account, whose name is this one plus _CLIENTS.
	Account string
	// System is a connection to the system account, through which the clients of revoked tokens are dropped.
	System *nats.Conn

	share fairShare
}

const (
	calloutTimeout = 3 * time.Second
	sweepEvery     = 5 * time.Second
	shareEvery     = time.Second
	userPrefix     = "token-"
	// pausedSuffix ends the user of a client that was admitted while its cloud was paused.
	pausedSuffix = "-paused"
)

// Listen subscribes to the server's auth requests, and answers them in the background until ctx ends.
func (c *Callout) Listen(ctx context.Context) error {
	subscription, err := c.Tokens.bus.Conn.QueueSubscribe("$SYS.REQ.USER.AUTH", "headroom", func(m *nats.Msg) {
		ctx, cancel := context.WithTimeout(ctx, calloutTimeout)
		defer cancel()
		answer, err := c.answer(ctx, string(m.Data))
		if err == nil {
			err = m.Respond([]byte(answer))
		}
		if err != nil {
			c.Tokens.log.Warn("could not answer a NATS sign-in", "error", err)
		}
	})
	if err != nil {
		return fmt.Errorf("subscribe to NATS sign-ins: %w", err)
	}
	context.AfterFunc(ctx, func() { _ = subscription.Unsubscribe() })
	if err := c.Tokens.bus.Conn.Flush(); err != nil {
		return fmt.Errorf("subscribe to NATS sign-ins: %w", err)
	}
	return nil
}

func (c *Callout) answer(ctx context.Context, encoded string) (string, error) {
	request, err := jwt.DecodeAuthorizationRequestClaims(encoded)
	if err != nil {
		return "", fmt.Errorf("read the request: %w", err)
	}
	response := jwt.NewAuthorizationResponseClaims(request.UserNkey)
	response.Audience = request.Server.ID
	token := request.ConnectOptions.Token
	if token == "" {
		token = request.ConnectOptions.Password // a leaf node has no way to send a token
	}
	grant, err := c.Tokens.Check(ctx, token)
	if errors.Is(err, ErrBadToken) {
		response.Error = err.Error()
		return c.sign(response)
	}
	if err != nil {
		return "", err
	}
	user := jwt.NewUserClaims(request.UserNkey)
	user.Name = userPrefix + grant.ID
	user.Audience = c.Account
	user.Permissions = grant.permissions()
	if c.share.isPaused(grant) {
		user.Name += pausedSuffix
		user.Pub.Allow.Remove(bus.Usage.Under(grant.Cloud))
	}
	if grant.Role != Admin {
		user.Audience += "_CLIENTS"
	}
	if !grant.Expires.IsZero() {
		user.Expires = grant.Expires.Unix()
	}
	response.Jwt, err = user.Encode(c.Issuer)
	if err != nil {
		return "", fmt.Errorf("sign the user's claims: %w", err)
	}
	return c.sign(response)
}

func (c *Callout) sign(response *jwt.AuthorizationResponseClaims) (string, error) {
	signed, err := response.Encode(c.Issuer)
	if err != nil {
		return "", fmt.Errorf("sign the answer: %w", err)
	}
	return signed, nil
}

// Enforce disconnects the clients of revoked tokens, until ctx ends. It also disconnects those of a
// cloud that has been paused or resumed, since a client's permissions only change when it signs in again.
// It asks the servers who is connected, because the replica that admitted a client may no longer be running.
func (c *Callout) Enforce(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	revoked := wakeup.New()
	err := c.Tokens.bus.OnSignal(ctx, revokedSignal, func(id []byte) {
		c.Tokens.forget(string(id))
		revoked.Notify()
	})
	if err != nil {
		return fmt.Errorf("listen for revoked tokens: %w", err)
	}
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	shares := time.NewTicker(shareEvery)
	defer shares.Stop()
	for {
		due := true
		select {
		case <-ctx.Done():
			return nil
		case <-revoked:
		case <-sweeps.C:
		case <-shares.C:
			// Without an answer the shares stay as they are, and revocations must go on.
			due, _ = c.share.update(ctx, c.Tokens.bus, c.Tokens.log)
		}
		if !due {
			continue
		}
		err := bus.AskServers(c.System, "CONNZ", []byte(`{"auth":true,"limit":100000}`),
			func(list clientList) error { return c.drop(ctx, list) })
		if err != nil {
			return fmt.Errorf("drop the NATS clients of revoked tokens: %w", err)
		}
	}
}

type clientList struct {
	Server struct {
		ID string `json:"id"`
	} `json:"server"`
	Data struct {
		Connections []struct {
			ID   uint64 `json:"cid"`
			User string `json:"authorized_user"`
		} `json:"connections"`
	} `json:"data"`
}

func (c *Callout) drop(ctx context.Context, list clientList) error {
	for _, client := range list.Data.Connections {
		id, ours := strings.CutPrefix(client.User, userPrefix)
		if !ours || id == rootID {
			continue
		}
		id, paused := strings.CutSuffix(id, pausedSuffix)
		token, err := c.Tokens.find(ctx, id)
		if err == nil && (!token.Valid(c.Tokens.now()) || paused != c.share.isPaused(token.Grant)) {
			_, err = c.System.Request("$SYS.REQ.SERVER."+list.Server.ID+".KICK",
				fmt.Appendf(nil, `{"cid":%d}`, client.ID), calloutTimeout)
		}
		if err != nil {
			return fmt.Errorf("drop a client: %w", err)
		}
	}
	return nil
}
