package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/embedded/local"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/pkg/api"
)

const (
	defaultListen = "127.0.0.1:8080"
	defaultData   = "headroom-data"
)

// remote is a command's client, with the flags that configure it.
type remote struct {
	url, tokenFile, caFile string
	// json is the --json flag.
	json bool

	token  string
	http   *http.Client
	client *api.Client
	out    io.Writer
}

// remoteCommand adds the client's flags to a command, and has it call run with the client.
func remoteCommand(
	command *cobra.Command,
	run func(ctx context.Context, r *remote, args []string) error,
) *cobra.Command {
	r := addRemote(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := r.open(command); err != nil {
			return err
		}
		return run(command.Context(), r, args)
	}
	return command
}

func addRemote(command *cobra.Command) *remote {
	r := &remote{}
	r.addFlags(command)
	command.Flags().StringVar(&r.caFile, "tls-ca", "", "a `file` of certificates to trust")
	return r
}

// addFlags adds all but --tls-ca, which a command may have for other servers too.
func (r *remote) addFlags(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&r.url, "url", "http://"+defaultListen, "the server")
	flags.StringVar(&r.tokenFile, "token-file", "",
		"a `file` that holds the token (default: $HEADROOM_TOKEN, or else the one in ./"+defaultData+")")
	flags.BoolVar(&r.json, "json", false, "print JSON")
}

func (r *remote) open(command *cobra.Command) (err error) {
	r.out = command.OutOrStdout()
	r.url = strings.TrimRight(r.url, "/")
	if !strings.Contains(r.url, "://") {
		r.url = "http://" + r.url
	}
	r.token, err = readSecret("HEADROOM_TOKEN", r.tokenFile)
	if err != nil {
		return err
	}
	if r.token == "" {
		r.token, err = readSecret("", local.TokenPath(cmp.Or(os.Getenv("HEADROOM_DATA"), defaultData)))
		if err != nil {
			return errors.New("no token: set HEADROOM_TOKEN, or name the server's token file with --token-file")
		}
	}
	config, err := clientTLS(r.caFile)
	if err != nil {
		return err
	}
	r.http = &http.Client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: config}}
	// A command fails at once, and leaves it to its user to try again. Only one that follows events waits.
	r.client, err = api.New(api.Options{
		URL:        r.url,
		Token:      r.token,
		HTTPClient: r.http,
		RetryFor:   api.NoRetries,
		OnRetry: func(cause error,
			_ time.Duration) {
			fmt.Fprintln(os.Stderr, "trying again:", describeError(cause))
		},
	})
	return err
}

// describeError adds advice to an error that says that the server did not answer.
func describeError(err error) string {
	lost, found := errors.AsType[*api.ConnectionError](err)
	if !found {
		return err.Error()
	}
	advised := fmt.Sprintf("no answer from %s (is `headroom up` running, and HEADROOM_URL right?): %v", lost.URL,
		lost.Err)
	return strings.Replace(err.Error(), lost.Error(), advised, 1)
}

// readSecret reads the file if one is named, and otherwise the variable. No flag takes a secret, because other users
// of the machine can see a process's arguments.
func readSecret(variable, path string) (string, error) {
	if path == "" {
		return os.Getenv(variable), nil
	}
	text, err := os.ReadFile(path) //nolint:gosec // the user names their own file
	if err != nil {
		return "", fmt.Errorf("read the secret: %w", err)
	}
	return strings.TrimSpace(string(text)), nil
}

// addRange declares --from and --to.
func addRange(command *cobra.Command, span *httpapi.Range) {
	command.Flags().StringVar(&span.From, "from", "", "the first `date`, or date and time, on the account's clock")
	command.Flags().StringVar(&span.To, "to", "", "the `date` to stop before")
}
