package demo

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

const maxEventBytes = 1 << 20

// Receive runs a webhook on loopback that takes alerts and checks their signatures, until
// ctx ends. It writes a notifier configuration for it in dir, and returns that file's path.
func Receive(ctx context.Context, dir string) (string, error) {
	secret := "whsec_" + base64.StdEncoding.EncodeToString([]byte(rand.Text()))
	verifier, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		return "", fmt.Errorf("read the webhook's secret: %w", err)
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return "", fmt.Errorf("listen for the demo's alerts: %w", err)
	}
	server := &http.Server{
		ReadTimeout: 10 * time.Second,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
			body, err := io.ReadAll(http.MaxBytesReader(w, request.Body, maxEventBytes))
			if err != nil || verifier.Verify(body, request.Header) != nil {
				w.WriteHeader(http.StatusUnauthorized)
			}
		}),
	}
	go func() { _ = server.Serve(listener) }() // a failure shows in the deliveries
	context.AfterFunc(ctx, func() { _ = server.Close() })

	secretPath := filepath.Join(dir, "demo-webhook-secret")
	path := filepath.Join(dir, "demo-notify.yaml")
	settings := fmt.Appendf(nil,
		"receivers:\n  - {name: on-call, type: webhook, events: [alerts], url: \"http://%s\", secret: {file: %q}}\n",
		listener.Addr(), secretPath)
	return path, errors.Join(os.WriteFile(secretPath, []byte(secret), 0o600), os.WriteFile(path, settings, 0o600))
}
