//go:build record

package compat

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
)

// recordTranscript opens the stored data with the release, and writes down what it answers.
func recordTranscript(t *testing.T, r release, s stored) {
	t.Helper()
	server := openDataDirectory(t, r)
	defer server.Kill()
	openLease := "/v1/market/leases/" + s.openLease
	var steps []string
	record := func(name string, commands [][]string, ready func(), questions ...answer) {
		for _, args := range commands {
			r.run(server, args...)
		}
		ready()
		answers := make([]answer, len(questions))
		for i, question := range questions {
			got, err := question.ask(server.Client)
			check(t, err)
			if got.Status != http.StatusOK && got.Token == "" {
				t.Fatalf("%s answers %d: %s", got.Path, got.Status, got.Body)
			}
			answers[i] = got
		}
		steps = append(steps, fmt.Sprintf(`{"name": %q, "commands": %s, "answers": %s}`,
			name, jsonList(t, commands), jsonList(t, answers)))
	}
	// Closing every account would also invoice as many of the others' cycles as have passed since the recording.
	closeAcme := []string{"invoices", "close", "acme", "--adjust"}
	awaitMeter := func() { awaitText(server.Client, "/v1/status", `"pending":0`) }

	record("as it was stored", nil, func() {
		awaitMeter()
		awaitText(server.Client, "/v1/alerts", `"state":"resolved"`)
		awaitText(server.Client, openLease, `"state":"returned"`)
	}, slices.Concat(totals(), contents(s))...)

	record("after the old files are sent again",
		[][]string{
			slices.Concat([]string{"send", unreadFile, "retried.csv"}, usageFiles),
			closeAcme,
		},
		awaitMeter, totals()...)

	record("after late usage is billed",
		[][]string{{"send", "late.csv"}, closeAcme},
		awaitMeter,
		answer{Path: "/v1/invoices?account=acme&status=issued", Varying: []string{"issued_at", "sequence"}},
		answer{Path: "/v1/accounts/acme/credits"},
		answer{Path: "/v1/audit"})

	record("after the open lease is settled",
		[][]string{{"apply", "catalog.yaml"}},
		func() { awaitText(server.Client, openLease, `"state":"settled"`) },
		answer{Path: openLease})

	r.write(t, transcriptFile, "["+strings.Join(steps, ",\n")+"]\n")
}

const billedRange = "from=2025-01-01&to=2025-04-01"

// totals are the questions whose answers would change if a record counted twice.
func totals() []answer {
	questions := []answer{
		{Path: "/v1/status", Varying: []string{"lag_ms", "buffer_bytes"}},
		{Path: "/v1/revenue"},
		{Path: "/v1/audit"},
		{Path: "/v1/accounts/acme/credits"},
	}
	for _, resource := range []string{"calls", "vcpu", "traffic", "cost", "vm", "compute"} {
		questions = append(questions, answer{Path: "/v1/accounts/acme/usage?resource=" + resource + "&" + billedRange})
	}
	return questions
}

// contents are questions about each kind of thing that is stored. None is about a stream that forgets with age.
func contents(s stored) []answer {
	return []answer{
		{Path: "/v1/catalog?version=1"},
		{Path: "/v1/catalog/versions"},
		{Path: "/v1/invoices?status=issued"},
		{Path: "/v1/invoices?status=paid"},
		{Path: "/v1/invoices?status=void"},
		{Path: "/v1/accounts/acme/invoices/1/lines/overage"},
		{Path: "/v1/corrections"},
		{Path: "/v1/accounts/acme/records?" + billedRange},
		{Path: "/v1/accounts/acme/windows?resource=vcpu&from=2025-01-10&to=2025-01-11"},
		{Path: "/v1/accounts/acme/work/job-1"},
		{Path: "/v1/images", Varying: []string{"age_days", "price"}},
		{Path: "/v1/tokens"},
		{Path: "/v1/accounts/acme/invoices/1", Token: s.readerToken},
		{Path: "/v1/accounts/buyer/credits", Token: s.readerToken, Varying: []string{"detail"}},
		{Path: "/v1/whoami", Token: s.revokedToken, Varying: []string{"detail"}},
		{Path: "/v1/market/leases/" + s.settledLease},
		{Path: "/v1/market/leases/" + s.openLease},
		{Path: "/v1/market/earnings"},
		// The resolution shows that the alert was known to be firing: its id and its since come from that event.
		{Path: "/v1/alerts", Varying: []string{"time", "sequence", "next"}},
	}
}
