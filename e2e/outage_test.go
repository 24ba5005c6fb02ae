package e2e

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/pkg/subject"
)

// The server starts while ClickHouse is away. One cloud floods the stream meanwhile, and another still gets in.
func TestUsageIsTakenAndSharedFairlyWhileClickHouseIsAway(t *testing.T) {
	t.Parallel()
	database := harness.FreeAddress(t)
	web := harness.FreeAddress(t)
	broker := harness.FreeAddress(t)
	dsn := must(url.Parse(harness.StartEngine(t).DSN()))
	password, _ := dsn.User.Password()
	c := harness.Client{TB: t, URL: "http://" + web, NATSURL: "nats://" + broker, Token: "a-token-for-this-test"}
	harness.Start(t, append(c.Env(), "HEADROOM_CLICKHOUSE_PASSWORD="+password),
		"up", "--data", t.TempDir(), "--listen", web, "--nats-listen", broker, "--buffer", "1MiB",
		"--clickhouse", "clickhouse://headroom@"+database, "--catalog", harness.File(t, "catalog.yaml", pooledCatalog))
	harness.Eventually(t, func() error {
		answer, err := c.Try(http.MethodPost, "/v1/usage", "application/x-ndjson", calls("acme", 0, 3))
		if err == nil && answer.Status != http.StatusOK {
			err = errors.New(answer.Body)
		}
		return err
	})
	doctor := c.Command("doctor")
	if doctor.Wait() != 1 || !strings.Contains(doctor.Stdout(), "Usage waits in its stream") {
		t.Errorf("the doctor says:\n%s%s", doctor.Stdout(), doctor.Stderr())
	}

	sender := func(cloud string) func(account, batch string) error {
		conn := c.As(c.NewToken("--role", "agent", "--cloud", cloud)).
			NATS(nats.ReconnectWait(50*time.Millisecond),
				nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
		js := must(jetstream.New(conn, jetstream.WithDefaultTimeout(time.Second)))
		return func(account, batch string) error {
			_, err := js.Publish(t.Context(), subject.Usage(cloud, account), []byte(batch))
			return errors.Join(err, conn.LastError())
		}
	}
	noisy := sender("noisy")
	quiet := sender("quiet")
	// This takes the stream over three quarters, and the cloud may be paused at any moment after that.
	for range 16 {
		must(0, noisy("globex", "[]"+strings.Repeat(" ", 49<<10)))
	}
	harness.Eventually(t, func() error {
		if err := noisy("globex", "[]"); !errors.Is(err, nats.ErrPermissionViolation) {
			return errors.Join(errors.New("the flooding cloud is not paused"), err)
		}
		return nil
	})
	must(0, quiet("acme", calls("acme", 3, 2)))

	harness.NewLinkAt(t, database, dsn.Host)
	harness.Eventually(t, func() error { return noisy("acme", calls("acme", 5, 1)) })
	if got := usageOf(c, "acme", "calls"); got != "6" {
		t.Errorf("usage is %s", got)
	}
}
