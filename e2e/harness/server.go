package harness

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/headroom-metering/headroom/pkg/subject"
)

// Client talks to a deployment with one token.
type Client struct {
	TB           testing.TB
	URL, NATSURL string
	Token        string
}

// Server is `headroom up`, with a Client that is its admin.
type Server struct {
	Client
	*Process
	// Dir is the data directory.
	Dir  string
	args []string
}

// Up starts a server with a catalog, given as text, and waits until it is ready.
func Up(tb testing.TB, catalog string, args ...string) *Server {
	tb.Helper()
	if catalog != "" {
		args = append(args, "--catalog", File(tb, "catalog.yaml", catalog))
	}
	return UpOn(tb, tb.TempDir(), args...)
}

// UpOn is Up on a data directory that may hold data already.
func UpOn(tb testing.TB, dir string, args ...string) *Server {
	tb.Helper()
	web := FreeAddress(tb)
	broker := FreeAddress(tb)
	s := &Server{
		Client: Client{TB: tb, URL: "http://" + web, NATSURL: "nats://" + broker, Token: rand.Text()},
		Dir:    dir,
		args:   append([]string{"up", "--data", dir, "--listen", web, "--nats-listen", broker}, args...),
	}
	s.Restart()
	return s
}

// Restart starts a server that has stopped, on the same ports and data.
func (s *Server) Restart() {
	s.TB.Helper()
	s.Launch()
	s.AwaitReady(s.Process)
}

// Launch is Restart without the wait.
func (s *Server) Launch() {
	s.TB.Helper()
	s.Process = Start(s.TB, []string{"HEADROOM_TOKEN=" + s.Token}, s.args...)
}

// AwaitReady waits until the process that serves the client's URL is ready.
func (c Client) AwaitReady(process *Process) {
	c.TB.Helper()
	Eventually(c.TB, func() error {
		if process.Exited() {
			c.TB.Fatalf("the server exited: %s", process.Stderr())
		}
		answer, err := c.Try(http.MethodGet, "/readyz", "", "")
		if err == nil && answer.Status != http.StatusOK {
			err = fmt.Errorf("not ready: %s", answer.Body)
		}
		return err
	})
}

// As returns the client with another token.
func (c Client) As(token string) Client {
	c.Token = token
	return c
}

// NewToken makes a token, with the flags of `headroom tokens create`.
func (c Client) NewToken(flags ...string) string {
	c.TB.Helper()
	return strings.TrimSpace(c.Run(append([]string{"tokens", "create", "test"}, flags...)...))
}

// Env returns the variables by which a command finds the deployment.
func (c Client) Env() []string { return []string{"HEADROOM_URL=" + c.URL, "HEADROOM_TOKEN=" + c.Token} }

// Command starts a headroom command.
func (c Client) Command(args ...string) *Process {
	c.TB.Helper()
	return Start(c.TB, c.Env(), args...)
}

// Run runs a headroom command that must succeed, and returns what it printed.
func (c Client) Run(args ...string) string {
	c.TB.Helper()
	return c.Command(args...).Succeed()
}

// Answer is an HTTP response.
type Answer struct {
	Status int
	Header http.Header
	Body   string
}

// Try makes a request that may fail.
func (c Client) Try(method, path, contentType, body string) (Answer, error) {
	request, err := http.NewRequestWithContext(c.TB.Context(), method, c.URL+path, strings.NewReader(body))
	if err != nil {
		return Answer{}, err
	}
	request.Header.Set("Authorization", "Bearer "+c.Token)
	request.Header.Set("Content-Type", contentType)
	response, err := (&http.Client{Timeout: Timeout}).Do(request)
	if err != nil {
		return Answer{}, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return Answer{response.StatusCode, response.Header, string(text)}, err
}

// Must makes a request with a JSON body that must succeed, and returns the response's body.
func (c Client) Must(method, path, body string) string {
	c.TB.Helper()
	answer, err := c.Try(method, path, "application/json", body)
	if err != nil || answer.Status >= http.StatusMultipleChoices {
		c.TB.Fatalf("%s %s: %d %s %v", method, path, answer.Status, answer.Body, err)
	}
	return answer.Body
}

// Get reads a route's JSON.
func Get[T any](c Client, path string) T {
	c.TB.Helper()
	return Decode[T](c.TB, c.Must(http.MethodGet, path, ""))
}

// Decode reads JSON.
func Decode[T any](tb testing.TB, text string) (value T) {
	tb.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		tb.Fatalf("%v in %.500s", err, text)
	}
	return value
}

// NATS connects a stock client, until the test ends.
func (c Client) NATS(options ...nats.Option) *nats.Conn {
	c.TB.Helper()
	defaults := []nats.Option{
		nats.Token(c.Token),
		nats.CustomInboxPrefix(subject.Inbox(c.Token)),
		nats.MaxReconnects(-1),
	}
	conn, err := nats.Connect(c.NATSURL, append(defaults, options...)...)
	if err != nil {
		c.TB.Fatal(err)
	}
	c.TB.Cleanup(conn.Close)
	return conn
}
