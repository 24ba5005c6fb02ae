package e2e

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	cloudevents "github.com/cloudevents/sdk-go/v2"
	cehttp "github.com/cloudevents/sdk-go/v2/protocol/http"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.opentelemetry.io/otel/sdk/resource"
	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/pkg/client"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
	"github.com/headroom-metering/headroom/services/gateway"
)

const mappedCatalog = `
resources:
  prompts: {kind: amount, unit: call, event: {type: prompt}, metric: {name: app.prompts}}
  tokens: {kind: amount, unit: token, event: {type: prompt, value: $.tokens, attributes: {model: $.model}}}
  memory: {kind: level, unit: GB, metric: {name: memory_bytes, unit: B}}
  sent: {kind: counter, unit: B, metric: {name: sent_bytes_total}}
plans: {p: {currency: USD}}
accounts: {"*": {plan: p, start: 2020-01-01}}
`

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func levelOf(c harness.Client, account, resource string) string {
	c.TB.Helper()
	for _, margins := range harness.Get[httpapi.Page[query.Margins]](c, "/v1/accounts/"+account+"/margins").Items {
		if margins.Resource == resource {
			return margins.Level
		}
	}
	return ""
}

func TestCloudEventsSDK(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, mappedCatalog)
	target := server.URL + "/api/v1/events"
	sender := must(cloudevents.NewClientHTTP(cehttp.WithTarget(target),
		cehttp.WithHeader("Authorization", "Bearer "+server.Token)))
	prompt := func(id string, tokens int) cloudevents.Event {
		event := cloudevents.NewEvent()
		event.SetID(id)
		event.SetSource("app")
		event.SetType("prompt")
		event.SetSubject("acme")
		if err := event.SetData(cloudevents.ApplicationJSON, map[string]int{"tokens": tokens}); err != nil {
			t.Fatal(err)
		}
		return event
	}
	if result := sender.Send(cloudevents.WithEncodingBinary(t.Context()), prompt("1", 1)); !cloudevents.IsACK(result) {
		t.Fatal(result)
	}
	result := sender.Send(cloudevents.WithEncodingStructured(t.Context()), prompt("2", 10))
	if !cloudevents.IsACK(result) {
		t.Fatal(result)
	}
	batch := must(cehttp.NewHTTPRequestFromEvents(t.Context(), target,
		[]cloudevents.Event{prompt("1", 1), prompt("3", 100)}))
	batch.Header.Set("Authorization", "Bearer "+server.Token)
	response, err := http.DefaultClient.Do(batch)
	if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusNoContent {
		t.Fatal(response, err)
	}
	got := usageOf(server.Client, "acme", "prompts") + " " + usageOf(server.Client, "acme", "tokens")
	if got != "3 111" {
		t.Errorf("prompts and tokens are %s", got)
	}
}

func TestOpenTelemetryExporter(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, mappedCatalog)
	exporter := must(otlpmetrichttp.New(
		t.Context(),
		otlpmetrichttp.WithEndpoint(strings.TrimPrefix(server.URL, "http://")),
		otlpmetrichttp.WithInsecure(),
		otlpmetrichttp.WithCompression(otlpmetrichttp.GzipCompression),
		otlpmetrichttp.WithHeaders(map[string]string{"Authorization": "Bearer " + server.Token}),
		otlpmetrichttp.WithTemporalitySelector(func(kind sdkmetric.InstrumentKind) metricdata.Temporality {
			if kind == sdkmetric.InstrumentKindCounter {
				return metricdata.DeltaTemporality
			}
			return metricdata.CumulativeTemporality
		}),
	))
	provider := sdkmetric.NewMeterProvider(sdkmetric.WithReader(sdkmetric.NewPeriodicReader(exporter)),
		sdkmetric.WithResource(resource.NewSchemaless(attribute.String("account", "acme"))))
	meter := provider.Meter("app")
	total := int64(0)
	prompts := must(meter.Int64Counter("app.prompts"))
	memory := must(meter.Float64Gauge("memory_bytes"))
	must(meter.Int64ObservableCounter("sent_bytes_total",
		metric.WithInt64Callback(func(_ context.Context, observer metric.Int64Observer) error {
			observer.Observe(total)
			return nil
		})))
	for round := range int64(3) {
		total = 1000 + 50*round
		prompts.Add(t.Context(), 2)
		must(meter.Int64Counter("unmapped")).Add(t.Context(), 1)
		for _, container := range []string{"a", "b"} {
			memory.Record(t.Context(), 1.25e9, metric.WithAttributes(attribute.String("container", container)))
		}
		if err := provider.ForceFlush(t.Context()); err != nil {
			t.Fatal(err)
		}
		usageOf(server.Client, "acme", "sent") // this takes long enough for the next reading to have a later time
	}
	got := fmt.Sprintln(usageOf(server.Client, "acme", "prompts"), usageOf(server.Client, "acme", "sent"),
		levelOf(server.Client, "acme", "memory"))
	if got != "6 1100 2.5\n" {
		t.Errorf("prompts, bytes sent and memory are %s", got)
	}
	metrics := server.Must(http.MethodGet, "/metrics", "")
	if !strings.Contains(metrics, `headroom_gateway_unmapped_total{protocol="otlp"} 3`) {
		t.Error("the unmapped samples were not counted")
	}
	for token, want := range map[string]string{server.Token: "not an OTLP metrics request", "wrong": "token"} {
		request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, server.URL+"/v1/metrics",
			strings.NewReader("\xff")))
		request.Header.Set("Authorization", "Bearer "+token)
		request.Header.Set("Content-Type", "application/x-protobuf")
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		var problem status.Status
		err = errors.Join(proto.Unmarshal(must(io.ReadAll(response.Body)), &problem), response.Body.Close())
		if err != nil || response.Header.Get("Content-Type") != "application/x-protobuf" ||
			!strings.Contains(problem.GetMessage(), want) {
			t.Errorf("%v: %v, %v", response, &problem, err)
		}
	}
	memory.Record(t.Context(), -1)
	if err := provider.Shutdown(t.Context()); err == nil || !strings.Contains(err.Error(), "is negative") {
		t.Errorf("the exporter heard of a refused point: %v", err)
	}
}

func TestUsageInEachForm(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, mappedCatalog)
	line := func(id string) string {
		return `{"time":"2024-03-02T09:00:00Z","account":"acme","resource":"tokens","quantity":0.1,"id":"` + id + `"}`
	}
	for _, request := range []struct{ kind, body string }{
		{"application/json", "[" + line("") + "," + line("1") + "]"},
		{"application/x-ndjson", "{\n" + line("2")},
		{"application/x-www-form-urlencoded", "[7," + line("3") + "]"},
		{"text/csv", "time,account,resource,quantity,id\nsoon,acme,tokens,1,x\n2024-03-02 09:00,acme,tokens,0.1,4\n"},
	} {
		answer := must(server.Try(http.MethodPost, "/v1/usage", request.kind, request.body))
		receipt := harness.Decode[gateway.Receipt](t, answer.Body)
		if answer.Status != http.StatusOK || receipt.Accepted != 1 || len(receipt.Rejected) != 1 ||
			receipt.Rejected[0].Index != 0 {
			t.Errorf("%s: %d %s", request.kind, answer.Status, answer.Body)
		}
	}
	sender := must(client.New(client.Options{URL: server.URL, Token: server.Token, AssignIDs: true}))
	err := sender.Send(t.Context(), &headroomv1.UsageRecord{
		Time:     timestamppb.Now(),
		Account:  "acme",
		Resource: "tokens",
		Quantity: "0.1",
	})
	if err := errors.Join(err, sender.Close(t.Context())); err != nil {
		t.Fatal(err)
	}
	if got := usageOf(server.Client, "acme", "tokens"); got != "0.5" {
		t.Errorf("usage is %s", got)
	}
	answer := must(server.Try(http.MethodPost, "/v1/usage", "application/json", line("")))
	if answer.Status != http.StatusBadRequest || !strings.Contains(answer.Body, `"accepted":0`) {
		t.Errorf("all refused: %d %s", answer.Status, answer.Body)
	}
}

func TestErrorsHaveOneShape(t *testing.T) {
	t.Parallel()
	server := harness.Up(t, mappedCatalog)
	for _, c := range []struct {
		status           int
		call, kind, body string
	}{
		{400, "POST /api/v1/events", "application/cloudevents+json", `{"specversion":"1.0"}`},
		{415, "POST /api/v1/events", "application/cloudevents+xml", `<event/>`},
		{400, "POST /api/v1/write", "application/x-protobuf", `plain`},
		{415, "POST /v1/metrics", "text/plain", `plain`},
		{400, "POST /v1/usage", "application/json", `[{`},
		{413, "POST /v1/usage", "application/json", strings.Repeat(" ", httpapi.MaxBodyBytes+1)},
		{400, "PUT /v1/catalog", "application/json", `{"yaml":"plans: 7"}`},
		{404, "GET /v2/usage", "", ""},
		{405, "DELETE /v1/usage", "", ""},
		{422, "GET /v1/accounts/acme/usage", "", ""},
		{400, "GET /v1/accounts/acme/usage?resource=tokens&from=soon", "", ""},
	} {
		method, path, _ := strings.Cut(c.call, " ")
		answer := must(server.Try(method, path, c.kind, c.body))
		problem := harness.Decode[struct {
			Status int
			Detail string
		}](t, answer.Body)
		if answer.Status != c.status || answer.Header.Get("Content-Type") != "application/problem+json" ||
			problem.Status != c.status || problem.Detail == "" {
			t.Errorf("%s: %d %v %s", c.call, answer.Status, answer.Header, answer.Body)
		}
	}

	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	must(writer.Write(make([]byte, httpapi.MaxInflatedBytes+1)))
	must(0, writer.Close())
	request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, server.URL+"/v1/usage", &packed))
	request.Header = http.Header{"Authorization": {"Bearer " + server.Token}, "Content-Encoding": {"gzip"}}
	response, err := http.DefaultClient.Do(request)
	if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusRequestEntityTooLarge {
		t.Errorf("a body that inflates too far: %v %v", response, err)
	}
}
