package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/embedded/local"
	"github.com/headroom-metering/headroom/internal/httpapi"
)

const (
	defaultListen    = "127.0.0.1:8080"
	defaultData      = "headroom-data"
	maxResponseBytes = 1 << 30
)

// remote is a command's HTTP client, with the flags that configure it.
type remote struct {
	url, tokenFile, caFile string
	// json is the --json flag.
	json bool

	token string
	http  *http.Client
	out   io.Writer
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
	return nil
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

// route builds a path. Each {} in pattern takes the next of names.
func route(pattern string, names ...string) string {
	for _, name := range names {
		pattern = strings.Replace(pattern, "{}", strings.ReplaceAll(url.PathEscape(name), ".", "%2E"), 1)
	}
	return pattern
}

// queryOf builds parameters from names and values, leaving out the empty ones.
func queryOf(namesAndValues ...string) url.Values {
	values := url.Values{}
	for i := 0; i+1 < len(namesAndValues); i += 2 {
		if namesAndValues[i+1] != "" {
			values.Add(namesAndValues[i], namesAndValues[i+1])
		}
	}
	return values
}

// responseError is an HTTP response with an error status.
type responseError struct {
	status int
	detail string
}

func (e *responseError) Error() string { return e.detail }

// retryable reports whether a request failed for a reason that may be temporary.
func retryable(err error) bool {
	refused, answered := errors.AsType[*responseError](err)
	return err != nil && (!answered || refused.status >= http.StatusTooManyRequests)
}

// do makes a request, and returns the body of a successful answer.
func (r *remote) do(ctx context.Context, method, path string, parameters url.Values, body []byte) ([]byte, error) {
	return r.send(ctx, method, strings.TrimSuffix(path+"?"+parameters.Encode(), "?"), "application/json", body)
}

// send is do for a body of any type.
func (r *remote) send(
	ctx context.Context,
	method, target, contentType string,
	body []byte,
) (answer []byte, err error) {
	err = r.stream(ctx, method, target, contentType, body, func(success io.Reader) (err error) {
		answer, err = io.ReadAll(io.LimitReader(success, maxResponseBytes))
		if err != nil {
			return fmt.Errorf("read the server's answer: %w", err)
		}
		return nil
	})
	return answer, err
}

// stream makes a request, and passes the body of a successful answer to read.
func (r *remote) stream(
	ctx context.Context,
	method, target, contentType string,
	body []byte,
	read func(io.Reader) error,
) error {
	request, err := http.NewRequestWithContext(ctx, method, r.url+target, bytes.NewReader(body))
	if err != nil {
		return fmt.Errorf("--url: %w", err)
	}
	request.Header.Set("Authorization", "Bearer "+r.token)
	request.Header.Set("Content-Type", contentType)
	response, err := r.http.Do(request)
	if err != nil {
		return fmt.Errorf("no answer from %s (is `headroom up` running, and HEADROOM_URL right?): %w", r.url,
			errors.Unwrap(err))
	}
	defer response.Body.Close()
	if response.StatusCode < http.StatusMultipleChoices {
		return read(response.Body)
	}
	var problem huma.ErrorModel
	if json.NewDecoder(io.LimitReader(response.Body,
		maxResponseBytes)).Decode(&problem) != nil || problem.Detail == "" {
		problem.Detail = r.url + " answered " + response.Status
	}
	for _, cause := range problem.Errors {
		problem.Detail += "\n  " + cause.Location + ": " + cause.Message
	}
	return &responseError{response.StatusCode, problem.Detail}
}

func get[O any](ctx context.Context, r *remote, path string, parameters url.Values) (O, error) {
	return decoded[O](r.do(ctx, http.MethodGet, path, parameters, nil))
}

// call sends a JSON body.
func call[O, I any](ctx context.Context, r *remote, method, path string, body I) (answer O, err error) {
	data, err := json.Marshal(body)
	if err != nil {
		return answer, fmt.Errorf("encode the request: %w", err)
	}
	return decoded[O](r.do(ctx, method, path, nil, data))
}

// callEmpty is call for a request with no body.
func callEmpty[O any](ctx context.Context, r *remote, method, path string) (O, error) {
	return decoded[O](r.do(ctx, method, path, nil, nil))
}

// decoded takes the results of a request, and decodes its body if it succeeded.
func decoded[O any](data []byte, err error) (answer O, _ error) {
	if err != nil {
		return answer, err
	}
	if err := json.Unmarshal(data, &answer); err != nil {
		return answer, fmt.Errorf("decode the server's answer: %w", err)
	}
	return answer, nil
}

// getAll reads every page of a list.
func getAll[T any](ctx context.Context, r *remote, path string, parameters url.Values) ([]T, error) {
	paged := url.Values{"limit": {"10000"}}
	all := []T{}
	maps.Copy(paged, parameters)
	for {
		page, err := get[httpapi.Page[T]](ctx, r, path, paged)
		all = append(all, page.Items...)
		if err != nil || page.Next == "" {
			return all, err
		}
		paged.Set("cursor", page.Next)
	}
}

// addRange declares --from and --to.
func addRange(command *cobra.Command, span *httpapi.Range) {
	command.Flags().StringVar(&span.From, "from", "", "the first `date`, or date and time, on the account's clock")
	command.Flags().StringVar(&span.To, "to", "", "the `date` to stop before")
}
