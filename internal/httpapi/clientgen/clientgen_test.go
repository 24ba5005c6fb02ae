package clientgen_test

import (
	"bytes"
	"flag"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/headroom-metering/headroom/internal/deployment"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/httpapi/clientgen"
	"github.com/headroom-metering/headroom/services/gateway"
)

var update = flag.Bool("update", false, "write the generated files of pkg/api")

const root = "../../.."

func TestTheClientHasEveryRoute(t *testing.T) {
	// Declaring the routes needs no server.
	d := &deployment.Deployment{Log: slog.New(slog.DiscardHandler), Now: time.Now, Metrics: prometheus.NewRegistry()}
	router := httpapi.NewRouter(httpapi.Parts{Log: d.Log, Now: d.Now, Metrics: d.Metrics}, nil, httpapi.Options{})
	router.MountHealth(func() error { return nil })
	gateway.Mount(router, d)

	files, err := clientgen.Generate(router.OpenAPI(), root)
	if err != nil {
		t.Fatal(err)
	}
	for _, route := range router.Routes() {
		if !bytes.Contains(bytes.ReplaceAll(files["routes.gen.go"], []byte("\n//"), nil), []byte(route.Pattern+". ")) {
			t.Errorf("no method calls %s", route.Pattern)
		}
	}
	for name, want := range files {
		path := filepath.Join(root, "pkg", "api", name)
		if *update {
			if err := os.WriteFile(path, want, 0o600); err != nil {
				t.Fatal(err)
			}
		}
		if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
			t.Errorf("pkg/api/%s differs from the routes: run make generate", name)
		}
	}
}
