package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/pkg/subject"
	"github.com/headroom-metering/headroom/services/agent/internal/spool"
)

const (
	requestTimeout = 5 * time.Second
	// batchBytes keeps a message well within the 1 MiB that a stock NATS server takes.
	batchBytes = 256 << 10
	ackWindow  = 64
)

var errNotConnected = errors.New("NATS is not connected")

// Options are what an agent needs besides its file.
type Options struct {
	Token, Version string
	Log            *slog.Logger
}

// link is the spool, and the connection that empties it.
type link struct {
	conn  *nats.Conn
	js    jetstream.JetStream
	spool *spool.Spool
	log   *slog.Logger
}

// dial returns even if NATS is unreachable. It calls connected each time that the connection comes up.
func dial(c *Config, options Options, connected func()) (*link, error) {
	l := &link{log: options.Log}
	var err error
	l.spool, err = spool.Open(filepath.Join(c.State, "spool", subject.Token(c.Cloud)), c.spoolBytes)
	if err != nil {
		return nil, fmt.Errorf("open the spool: %w", err)
	}
	settings := []nats.Option{
		nats.Name("headroom agent " + c.Name),
		nats.Token(options.Token),
		nats.CustomInboxPrefix(subject.Inbox(options.Token)),
		nats.RetryOnFailedConnect(true),
		nats.MaxReconnects(-1),
		nats.ReconnectWait(500 * time.Millisecond),
		nats.IgnoreAuthErrorAbort(),
		nats.PingInterval(5 * time.Second),
		nats.MaxPingsOutstanding(3),
		// The spool is the only buffer: a publish held back here could land after a later one.
		nats.ReconnectBufSize(-1),
		nats.ConnectHandler(func(*nats.Conn) { connected() }),
		nats.ReconnectHandler(func(*nats.Conn) { connected() }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if errors.Is(err, nats.ErrPermissionViolation) {
				l.log.Error("the token is not an agent's for this cloud, or the cloud must wait for room in the stream",
					"cloud", c.Cloud, "error", err)
			}
		}),
	}
	if c.TLS.CA != "" {
		settings = append(settings, nats.RootCAs(c.TLS.CA))
	}
	if c.TLS.Cert != "" {
		settings = append(settings, nats.ClientCert(c.TLS.Cert, c.TLS.Key))
	}
	l.conn, err = nats.Connect(c.NATS, settings...)
	if err != nil {
		return nil, fmt.Errorf("connect to NATS: %w", err)
	}
	l.js, err = jetstream.New(l.conn, jetstream.WithPublishAsyncTimeout(requestTimeout))
	if err != nil {
		l.conn.Close()
		return nil, fmt.Errorf("open JetStream: %w", err)
	}
	return l, nil
}

// unavailable returns why nothing can be sent now, or nil if NATS is connected.
func (l *link) unavailable() error {
	if l.conn.IsConnected() {
		return nil
	}
	if cause := l.conn.LastError(); cause != nil {
		return fmt.Errorf("%w: %w", errNotConnected, cause)
	}
	return errNotConnected
}

// drain returns nil once the stream has all that was spooled when it began.
func (l *link) drain(ctx context.Context) error {
	if err := l.unavailable(); err != nil {
		return err
	}
	return l.spool.Drain(ctx,
		func(messages []spool.Message) error { return l.publish(ctx, messages) },
		func(err error) { l.log.Error("usage is lost", "error", err) })
}

func (l *link) publish(ctx context.Context, messages []spool.Message) error {
	batches := make([]*nats.Msg, len(messages))
	for i, message := range messages {
		batches[i] = &nats.Msg{Subject: message.Subject, Data: message.Batch}
	}
	return bus.PublishAll(ctx, l.js, ackWindow, batches)
}

// push gathers records into messages.
type push struct {
	cloud    string
	messages []spool.Message
	// open holds the index of each account's last message.
	open           map[string]int
	records, bytes int
}

func (p *push) add(record *usage.Record) {
	at, found := p.open[record.Account]
	if !found || len(p.messages[at].Batch) >= batchBytes {
		if p.open == nil {
			p.open = map[string]int{}
		}
		at = len(p.messages)
		p.messages = append(p.messages, spool.Message{Subject: subject.Usage(p.cloud, record.Account)})
		p.open[record.Account] = at
	}
	message := &p.messages[at]
	before := len(message.Batch)
	message.Batch = usage.AppendBatch(message.Batch, record)
	p.records++
	p.bytes = p.bytes + len(message.Batch) - before
}
