package chserver

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

const libraryText = "a stand-in for the library's bytes"

func packed(t *testing.T) ([]byte, release) {
	t.Helper()
	var out bytes.Buffer
	zipped := gzip.NewWriter(&out)
	archive := tar.NewWriter(zipped)
	err := archive.WriteHeader(&tar.Header{Name: "package/libchdb.so", Size: int64(len(libraryText))})
	_, writeErr := archive.Write([]byte(libraryText))
	if err := errors.Join(err, writeErr, archive.Close(), zipped.Close()); err != nil {
		t.Fatal(err)
	}
	sum := sha512.Sum512(out.Bytes())
	return out.Bytes(), release{"lib-test", "1.0.0", digestPrefix + base64.StdEncoding.EncodeToString(sum[:])}
}

// useRegistry leaves the test no registry but its own.
func useRegistry(t *testing.T, handler http.HandlerFunc) {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	useSettings(t, "registry="+server.URL)
}

func useSettings(t *testing.T, text string) {
	t.Helper()
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(strings.ToLower(name), "npm_config_") {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	t.Setenv("HOME", home)
	if err := os.WriteFile(filepath.Join(home, ".npmrc"), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func checkFetch(t *testing.T, wanted release, options FetchOptions) {
	t.Helper()
	path, err := fetch(t.Context(), wanted, options)
	if text, _ := os.ReadFile(path); err != nil || string(text) != libraryText {
		t.Errorf("fetched %q, %v", text, err)
	}
}

func TestParallelFetchesDownloadOnce(t *testing.T) {
	tarball, wanted := packed(t)
	var requests atomic.Int32
	useRegistry(t, func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		if r.URL.Path == "/@chdb/lib-test/-/lib-test-1.0.0.tgz" {
			_, _ = w.Write(tarball)
		}
	})
	options := FetchOptions{CacheDir: t.TempDir()}
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() { checkFetch(t, wanted, options) })
	}
	group.Wait()
	if requests.Load() != 1 {
		t.Errorf("%d requests, want 1", requests.Load())
	}
}

func TestInterruptedAndCutDownloadsLeaveNothing(t *testing.T) {
	tarball, wanted := packed(t)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var requests atomic.Int32
	useRegistry(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(tarball)))
		if requests.Add(1) <= 2 {
			_, _ = w.Write(tarball[:len(tarball)-9])
			interrupt()
			return
		}
		_, _ = w.Write(tarball)
	})
	var progress strings.Builder
	options := FetchOptions{CacheDir: t.TempDir(), Progress: &progress}
	if _, err := fetch(ctx, wanted, options); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v, want it cancelled", err)
	}
	checkFetch(t, wanted, options)
	if text := progress.String(); requests.Load() != 3 || !strings.Contains(text, "100%") ||
		strings.Contains(text, "\r") {
		t.Errorf("%d requests showed %q", requests.Load(), text)
	}
}

func TestAnotherDigestIsRefused(t *testing.T) {
	tarball, wanted := packed(t)
	useRegistry(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(tarball) })
	wanted.digest = linuxX64Digest
	cache := t.TempDir()
	if _, err := fetch(t.Context(), wanted, FetchOptions{CacheDir: cache}); !errors.Is(err, ErrDigest) {
		t.Fatalf("got %v", err)
	}
	if left, _ := filepath.Glob(filepath.Join(cache, "*", "*")); len(left) != 1 || filepath.Ext(left[0]) != ".lock" {
		t.Errorf("left %v", left)
	}
}

func TestUnpinnedReleaseTakesTheRegistrysDigest(t *testing.T) {
	tarball, wanted := packed(t)
	for digest, want := range map[string]error{wanted.digest: nil, linuxX64Digest: ErrDigest} {
		useRegistry(t, func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, ".tgz") {
				_, _ = w.Write(tarball)
				return
			}
			_, _ = fmt.Fprintf(w, `{"versions": {"1.0.0": {"dist": {"integrity": %q}}}}`, digest)
		})
		_, err := fetch(t.Context(), release{name: wanted.name, version: wanted.version},
			FetchOptions{CacheDir: t.TempDir()})
		if !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestLocalCopyNeedsNoNetwork(t *testing.T) {
	tarball, wanted := packed(t)
	useRegistry(t, func(http.ResponseWriter, *http.Request) { t.Error("the registry was asked") })
	for _, content := range [][]byte{tarball, []byte(libraryText)} {
		local := filepath.Join(t.TempDir(), "copy")
		if err := os.WriteFile(local, content, 0o600); err != nil {
			t.Fatal(err)
		}
		checkFetch(t, wanted, FetchOptions{CacheDir: t.TempDir(), LocalCopy: local})
	}
}

func TestRegistryFollowsNpmSettings(t *testing.T) {
	check := func(want registry) {
		t.Helper()
		if got := userRegistry(release{}); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	useSettings(t, "; registry=https://off.example")
	check(registry{url: defaultRegistry})
	t.Setenv("MIRROR_TOKEN", "secret")
	useSettings(t, "registry = https://mirror.example/npm/\r\n//mirror.example/:_authToken=${MIRROR_TOKEN}\n")
	check(registry{url: "https://mirror.example/npm", authorization: "Bearer secret"})
	t.Setenv("NPM_CONFIG_REGISTRY", "https://other.example")
	check(registry{url: "https://other.example"})
	useSettings(t, "registry=https://a.example\n@chdb:registry=https://b.example")
	t.Chdir(t.TempDir())
	if err := os.WriteFile(".npmrc", []byte("@chdb:registry=https://c.example"), 0o600); err != nil {
		t.Fatal(err)
	}
	check(registry{url: "https://b.example"})
	if got := userRegistry(release{digest: linuxX64Digest}); got.url != "https://c.example" {
		t.Errorf("a pinned release comes from %s", got.url)
	}
}
