//go:build record

package compat

import (
	"archive/tar"
	"compress/gzip"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/e2e/harness"
)

// resolution is that of testdata/catalog.yaml.
const resolution = 5 * time.Second

// stored is what a transcript needs to know of the stored data.
type stored struct {
	readerToken, revokedToken string
	settledLease, openLease   string
}

// recorder builds up a deployment with the release's own commands.
type recorder struct {
	t       *testing.T
	release release
	server  *harness.Server
}

// recordData writes the backup and the data directory.
//
// Both must give the same answers a minute and ten years later. So the billed accounts have ended, nothing falls due
// under the last catalog, and what the services finish by themselves (the alert and the open lease) is already
// due when this returns.
func recordData(t *testing.T, r release) stored {
	t.Helper()
	writeInputs(t, r)
	rec := recorder{t: t, release: r, server: harness.Up(t, "")}
	rec.run("apply", "catalog.yaml")
	rec.run("images", "release", "os", "2", "--released", "2025-01-15", "--location", "ami-2")
	rec.run(append([]string{"send", "--backfill"}, usageFiles...)...)
	_, err := rec.server.NATS().Request("headroom.usage.aws.acme",
		[]byte(`[{"time": "2025-01-05T00:00:00Z", "resource": "unknown", "quantity": 1, "id": "x"}]`), harness.Timeout)
	check(t, err)

	var s stored
	s.readerToken = rec.server.NewToken("--role", "reader", "--account", "acme")
	s.revokedToken = rec.server.NewToken("--role", "admin")
	rec.run("tokens", "revoke", strings.Split(s.revokedToken, "_")[1])

	s.settledLease, _ = rec.lease(resolution)
	awaitText(rec.server.Client, "/v1/market/leases/"+s.settledLease, `"state":"settled"`)
	rec.invoiceAndCorrect()

	var end time.Time
	s.openLease, end = rec.lease(8 * resolution)
	rec.server.Must(http.MethodPost, "/v1/usage",
		fmt.Sprintf(`[{"account": "noisy", "resource": "vcpu", "quantity": 150, "time": %q, "end": %q}]`,
			time.Now().UTC().Format(time.RFC3339), end.Format(time.RFC3339)))
	awaitText(rec.server.Client, "/v1/alerts/firing", `"state":"firing"`)
	awaitText(rec.server.Client, "/v1/market/leases/"+s.openLease, `"state":"active"`)

	rec.run("backup", r.path(backupFile))
	rec.killWithUnreadMessages()
	if time.Now().After(end) {
		t.Fatal("the machine was too slow: the lease and the alert ended before they were stored")
	}
	check(t, packDataDirectory(rec.server.Dir, r.path(dataFile)))
	time.Sleep(time.Until(end.Add(resolution)))
	return s
}

func (rec recorder) run(args ...string) string {
	rec.t.Helper()
	return rec.release.run(rec.server, args...)
}

// invoiceAndCorrect leaves invoices that are paid, paid from credit, adjusted, voided and reissued.
func (rec recorder) invoiceAndCorrect() {
	rec.t.Helper()
	rec.run("invoices", "close")
	rec.run("invoices", "paid", "acme/1", "--reference", "transfer 1")
	rec.run("records", "void", "acme", "call-2", "--reason", "a test call")
	rec.run("records", "amend", "acme", "call-3", "--quantity", "350", "--reason", "miscounted")
	rec.run("records", "restate", "export-corrected.csv", "--source", "export",
		"--from", "2025-03-01", "--to", "2025-04-01", "--reason", "the export was wrong")
	rec.run("apply", "catalog-2.yaml")
	rec.run("invoices", "close", "--adjust")
	rec.run("invoices", "void", "acme/2", "--reason", "wrong price")
	rec.run("invoices", "reissue", "acme/2")
	rec.run("audit")
}

// lease makes a lease that starts in a few seconds, and returns its id and its end.
func (rec recorder) lease(length time.Duration) (string, time.Time) {
	rec.t.Helper()
	start := time.Now().UTC().Truncate(resolution).Add(2 * resolution)
	end := start.Add(length)
	market := func(args ...string) string {
		interval := []string{"--from", start.Format(time.RFC3339), "--to", end.Format(time.RFC3339), "--json"}
		return rec.run(append(append([]string{"market"}, args...), interval...)...)
	}
	type outcome struct{ Offer, Lease struct{ ID string } }
	market("pledge", "lender", "vcpu=10", "--rate", "36")
	offer := harness.Decode[outcome](rec.t, market("request", "vcpu=4", "--account", "buyer")).Offer.ID
	return harness.Decode[outcome](rec.t, market("accept", offer, "--account", "buyer")).Lease.ID, end
}

// killWithUnreadMessages pauses ClickHouse, so that the last records are acknowledged and never stored.
func (rec recorder) killWithUnreadMessages() {
	t := rec.t
	t.Helper()
	engines := rec.server.Children()
	defer func() {
		for _, pid := range engines {
			check(t, syscall.Kill(pid, syscall.SIGKILL))
		}
	}()
	for _, pid := range engines {
		check(t, syscall.Kill(pid, syscall.SIGSTOP))
	}
	rec.run("send", unreadFile)
	js, err := jetstream.New(rec.server.NATS())
	check(t, err)
	stream, err := js.Stream(t.Context(), "HEADROOM_USAGE")
	check(t, err)
	if stream.CachedInfo().State.Msgs == 0 {
		t.Fatal("the usage stream holds no message")
	}
	rec.server.Kill()
}

func awaitText(client harness.Client, path, want string) {
	client.TB.Helper()
	harness.Eventually(client.TB, func() error {
		body := client.Must(http.MethodGet, path, "")
		if !strings.Contains(body, want) {
			return fmt.Errorf("%s has no %s: %s", path, want, body)
		}
		return nil
	})
}

func packDataDirectory(dir, archive string) error {
	// Each start writes these anew. They hold this machine's paths and a password's hash.
	for _, name := range []string{"config.xml", "users.xml"} {
		if err := os.Remove(filepath.Join(dir, "clickhouse", name)); err != nil {
			return err
		}
	}
	file, err := os.Create(archive)
	if err != nil {
		return err
	}
	zipped := gzip.NewWriter(file)
	entries := tar.NewWriter(zipped)
	return errors.Join(entries.AddFS(os.DirFS(dir)), entries.Close(), zipped.Close(), file.Close())
}
