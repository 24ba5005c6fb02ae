package chserver

import (
	"archive/tar"
	"bufio"
	"context"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/cenkalti/backoff/v4"
	"github.com/klauspost/compress/gzip"
)

const (
	releaseVersion  = "26.7.3-stable.1"
	linuxX64Digest  = "sha512-XP97mMqnc5tZpKQywR8N7cLTsHNiTmHr30pC5mzo3jWmukjKn2IBa60c2B/gWUNcuFjOMjWoorQICCqBVj5wpw=="
	digestPrefix    = "sha512-"
	libraryName     = "libchdb.so"
	maxLibraryBytes = 2 << 30
	stallTimeout    = time.Minute
	downloadRetries = 3
)

// ErrDigest reports a download or a local tarball that is not the expected release.
var ErrDigest = errors.New("digest mismatch")

// FetchOptions says where the engine's library comes from and where it is kept.
type FetchOptions struct {
	// CacheDir keeps the library. Default: "headroom" in the user's cache directory.
	CacheDir string
	// LocalCopy is the library, or its npm tarball, for a machine with no
	// network. A tarball is checked and unpacked; a library is used in place.
	LocalCopy string
	// Progress shows a download's progress. Default: nowhere.
	Progress io.Writer
}

// release is one platform's npm package.
type release struct {
	name, version string
	// digest is empty on platforms where the registry's own has to be trusted.
	digest string
}

func (r release) String() string { return packageScope + "/" + r.name + "@" + r.version }

func platformRelease() (release, error) {
	switch platform := runtime.GOOS + "/" + runtime.GOARCH; platform {
	case "linux/amd64":
		return release{"lib-linux-x64-gnu", releaseVersion, linuxX64Digest}, nil
	case "linux/arm64":
		return release{name: "lib-linux-arm64-gnu", version: releaseVersion}, nil
	case "darwin/amd64":
		return release{name: "lib-darwin-x64", version: releaseVersion}, nil
	case "darwin/arm64":
		return release{name: "lib-darwin-arm64", version: releaseVersion}, nil
	default:
		return release{}, fmt.Errorf("there is no embedded ClickHouse for %s: use a ClickHouse server", platform)
	}
}

// Fetch returns the path of the engine's library, downloading it the first
// time. The library only gets its name once it is whole, checked and synced,
// so a fetch may be interrupted or run beside another.
func Fetch(ctx context.Context, options FetchOptions) (string, error) {
	wanted, err := platformRelease()
	if err != nil {
		return "", err
	}
	return fetch(ctx, wanted, options)
}

func fetch(ctx context.Context, wanted release, options FetchOptions) (string, error) {
	if options.LocalCopy != "" {
		packed, err := isGzip(options.LocalCopy)
		if err != nil {
			return "", fmt.Errorf("local copy of ClickHouse: %w", err)
		}
		if !packed {
			return filepath.Abs(options.LocalCopy)
		}
	}
	library, err := cachePath(options.CacheDir, wanted)
	if err != nil || exists(library) {
		return library, err
	}
	if err := os.MkdirAll(filepath.Dir(library), 0o750); err != nil {
		return "", fmt.Errorf("make the cache for ClickHouse: %w", err)
	}
	if options.Progress == nil {
		options.Progress = io.Discard
	}
	lock, err := lockFile(ctx, library+".lock", func() {
		_, _ = fmt.Fprintln(options.Progress, "Waiting for another process that is fetching ClickHouse")
	})
	if err != nil {
		return "", fmt.Errorf("wait to fetch ClickHouse: %w", err)
	}
	defer lock.Close()

	switch {
	case exists(library):
	case options.LocalCopy != "":
		if err := installLocal(options.LocalCopy, wanted, library); err != nil {
			return "", fmt.Errorf("unpack %s as %s: %w", options.LocalCopy, wanted, err)
		}
	default:
		if err := download(ctx, wanted, library, options.Progress); err != nil {
			return "", fmt.Errorf("fetch ClickHouse (npm package %s): %w", wanted, err)
		}
	}
	return library, nil
}

func cachePath(dir string, of release) (string, error) {
	if dir == "" {
		base, err := os.UserCacheDir()
		if err != nil {
			return "", fmt.Errorf("find a cache for ClickHouse (set XDG_CACHE_HOME): %w", err)
		}
		dir = filepath.Join(base, "headroom")
	}
	return filepath.Abs(filepath.Join(dir, of.name+"-"+of.version, libraryName))
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func isGzip(path string) (bool, error) {
	file, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer file.Close()
	var magic [2]byte
	if _, err := io.ReadFull(file, magic[:]); err != nil {
		return false, fmt.Errorf("read %s: %w", path, err)
	}
	return magic == [2]byte{0x1f, 0x8b}, nil
}

func installLocal(tarball string, wanted release, library string) error {
	file, err := os.Open(tarball)
	if err != nil {
		return err
	}
	defer file.Close()
	return install(file, wanted.digest, library)
}

func download(ctx context.Context, wanted release, library string, progress io.Writer) error {
	from := userRegistry(wanted)
	policy := backoff.WithContext(backoff.WithMaxRetries(backoff.NewExponentialBackOff(), downloadRetries), ctx)
	return backoff.Retry(func() error {
		err := downloadOnce(ctx, from, wanted, library, progress)
		status, answered := errors.AsType[*statusError](err)
		if errors.Is(err, ErrDigest) || answered && status.code < 500 && status.code != http.StatusTooManyRequests {
			return backoff.Permanent(err)
		}
		return err
	}, policy)
}

func downloadOnce(ctx context.Context, from registry, wanted release, library string, progress io.Writer) (err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stalled := time.AfterFunc(stallTimeout, func() { cancel(fmt.Errorf("no data for %s", stallTimeout)) })
	defer stalled.Stop()

	if wanted.digest == "" {
		wanted.digest, err = from.digest(ctx, wanted)
		if err != nil {
			return err
		}
	}
	response, err := from.get(ctx, fmt.Sprintf("%s/%s/-/%[2]s-%s.tgz", packageScope, wanted.name, wanted.version))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	bar := newProgressBar(progress, response.ContentLength)
	defer bar.finish()
	return install(&watchedReader{response.Body, func(n int) {
		stalled.Reset(stallTimeout)
		bar.add(n)
	}}, wanted.digest, library)
}

type watchedReader struct {
	io.Reader
	onRead func(n int)
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	w.onRead(n)
	return n, err
}

// install unpacks the tarball while it hashes it. The caller holds the lock, so the unfinished
// file can have a fixed name, and the next run overwrites whatever a killed run left.
func install(tarball io.Reader, digest, library string) error {
	partial := library + ".partial"
	defer os.Remove(partial)
	hash := sha512.New()
	source := bufio.NewReaderSize(io.TeeReader(io.LimitReader(tarball, maxLibraryBytes), hash), 1<<20)
	unpackErr := unpack(source, partial)
	if _, err := io.Copy(io.Discard, source); err != nil {
		return fmt.Errorf("read the archive: %w", err)
	}
	if got := digestPrefix + base64.StdEncoding.EncodeToString(hash.Sum(nil)); digest != "" && got != digest {
		return errors.Join(fmt.Errorf("%w: got %s, want %s", ErrDigest, got, digest), unpackErr)
	}
	if unpackErr != nil {
		return unpackErr
	}
	return os.Rename(partial, library)
}

func unpack(tarball io.Reader, path string) error {
	plain, err := gzip.NewReader(tarball)
	if err != nil {
		return fmt.Errorf("unpack the archive: %w", err)
	}
	for archive := tar.NewReader(plain); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return errors.New("the tarball holds no " + libraryName)
		} else if err != nil {
			return fmt.Errorf("unpack the archive: %w", err)
		}
		if header.Name != "package/"+libraryName && header.Name != "package/libchdb.dylib" {
			continue
		}
		if header.Size > maxLibraryBytes {
			return fmt.Errorf("%s is larger than %d bytes", header.Name, maxLibraryBytes)
		}
		file, err := os.Create(path)
		if err != nil {
			return err
		}
		_, err = io.CopyN(file, archive, header.Size)
		return errors.Join(err, file.Sync(), file.Close())
	}
}
