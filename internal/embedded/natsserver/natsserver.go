// Package natsserver runs the embedded NATS server.
package natsserver

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	_ "embed"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// Options configure the server.
type Options struct {
	// Dir holds the streams.
	Dir string
	// Listen is HOST:PORT. If empty, only this process can connect.
	Listen string
	TLS    *tls.Config
	// Scratch skips syncing to disk, for data that is thrown away afterwards.
	Scratch bool
	Log     *slog.Logger
}

// accounts sends every client except the services through the auth callout, as the
// configuration for an external server does.
//
//go:embed accounts.conf
var accounts string

// The names that accounts uses.
const (
	// Account holds the streams.
	Account      = "HEADROOM"
	servicesUser = "headroom"
	systemUser   = "system"
)

// Server is a running server.
type Server struct {
	server   *server.Server
	password string
	issuer   nkeys.KeyPair
	log      *slog.Logger
}

// Start returns once the server takes connections.
func Start(ctx context.Context, options Options) (*Server, error) {
	issuer, err := nkeys.CreateAccount()
	if err != nil {
		return nil, fmt.Errorf("make the key for NATS's auth callout: %w", err)
	}
	s := &Server{password: rand.Text(), issuer: issuer, log: options.Log}
	config, err := s.config(options)
	if err != nil {
		return nil, err
	}
	s.server, err = server.NewServer(config)
	if err != nil {
		return nil, fmt.Errorf("start NATS: %w", err)
	}
	log := &logger{log: options.Log, fatal: make(chan string, 1)}
	s.server.SetLogger(log, false, false)
	s.server.Start()
	for !s.server.ReadyForConnections(50*time.Millisecond) && len(log.fatal) == 0 && ctx.Err() == nil {
		continue
	}
	err = ctx.Err()
	if len(log.fatal) > 0 {
		err = fmt.Errorf("start NATS: %s", <-log.fatal)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Server) config(options Options) (*server.Options, error) {
	issuer, err := s.issuer.PublicKey()
	if err != nil {
		return nil, fmt.Errorf("read the key for NATS's auth callout: %w", err)
	}
	config := &server.Options{
		ServerName: "headroom", NoSigs: true, DontListen: options.Listen == "",
		JetStream: true, StoreDir: options.Dir, SyncAlways: !options.Scratch,
		// Each stream has its own size limit. With the default here, NATS would refuse to create them on a small disk.
		JetStreamMaxStore: 1 << 50, JetStreamMaxMemory: 1 << 20,
		MaxPayload: 8 << 20, MaxControlLine: 16 << 10,
		TLSConfig: options.TLS, TLSTimeout: 5,
	}
	password := strconv.Quote(s.password)
	filled := strings.NewReplacer("$HEADROOM_NATS_PASSWORD", password, "$HEADROOM_NATS_SYSTEM_PASSWORD", password,
		"$NATS_ISSUER_PUBLIC", issuer)
	if err := config.ProcessConfigString(filled.Replace(accounts)); err != nil {
		return nil, fmt.Errorf("configure NATS: %w", err)
	}
	if options.Listen == "" {
		return config, nil
	}
	host, port, err := net.SplitHostPort(options.Listen)
	if err == nil {
		config.Port, err = strconv.Atoi(port)
	}
	if err != nil {
		return nil, fmt.Errorf("the NATS address %q is not HOST:PORT", options.Listen)
	}
	config.Host = host
	if config.Port == 0 {
		config.Port = server.RANDOM_PORT
	}
	return config, nil
}

// Services returns the options with which this process's services connect.
func (s *Server) Services() bus.Options {
	return bus.Options{Server: s.server, User: servicesUser, Password: s.password, Log: s.log}
}

// System returns the options for a connection that may list and drop clients.
func (s *Server) System() bus.Options {
	options := s.Services()
	options.User = systemUser
	return options
}

// Issuer returns the key that signs the auth callout's answers.
func (s *Server) Issuer() nkeys.KeyPair { return s.issuer }

// URL returns the address at which clients connect.
func (s *Server) URL() string { return s.server.ClientURL() }

// Close stops the server.
func (s *Server) Close() {
	s.server.Shutdown()
	s.server.WaitForShutdown()
}

// logger forwards the server's errors and warnings. A fatal one goes to a channel, so that it doesn't exit the process.
type logger struct {
	log   *slog.Logger
	fatal chan string
}

func (l *logger) Fatalf(format string, v ...any) {
	select {
	case l.fatal <- fmt.Sprintf(format, v...):
	default:
	}
}

func (l *logger) Errorf(format string, v ...any) { l.log.Warn("NATS: " + fmt.Sprintf(format, v...)) }
func (l *logger) Warnf(format string, v ...any)  { l.log.Debug("NATS: " + fmt.Sprintf(format, v...)) }
func (*logger) Noticef(string, ...any)           {}
func (*logger) Debugf(string, ...any)            {}
func (*logger) Tracef(string, ...any)            {}
