package files

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/klauspost/compress/gzip"
)

const chunkBytes = 256 << 10

// file is an input that can be read more than once.
type file struct {
	handle *os.File
	// size is fixed at opening, so that every pass over a growing log sees the same rows.
	size    int64
	gzipped bool
	// check is called before each read, with its end. An error stops the pass.
	check func(position int64) error
}

// openFile opens a file, or the one part that it holds if it is a zip archive.
func openFile(ctx context.Context, path string) (*file, error) {
	f, err := openPath(ctx, path)
	if err != nil {
		return nil, err
	}
	archive := asArchive(f.handle, f.size)
	if archive == nil {
		return f, nil
	}
	defer f.handle.Close()
	return unpackOnly(ctx, archive)
}

// openPath saves standard input, any other pipe, or a member of an archive, to a temporary file.
func openPath(ctx context.Context, path string) (*file, error) {
	if path == "-" {
		return spool(ctx, os.Stdin)
	}
	handle, err := os.Open(path)
	if err != nil {
		if archive, name, ok := splitMember(path); ok {
			return unpackMember(ctx, archive, name)
		}
		if cause, ok := errors.AsType[*fs.PathError](err); ok {
			return nil, cause.Err // The caller names the path.
		}
		return nil, err
	}
	info, err := handle.Stat()
	if err == nil && info.Mode().IsRegular() {
		return newFile(ctx, handle, info.Size()), nil
	}
	defer handle.Close()
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return nil, errors.New("it is a directory; name the files in it")
	}
	return spool(ctx, handle)
}

func newFile(ctx context.Context, handle *os.File, size int64) *file {
	var magic [2]byte
	_, _ = handle.ReadAt(magic[:], 0) // A file too short for it is not gzipped.
	return &file{handle, size, magic == [2]byte{0x1f, 0x8b}, func(int64) error { return ctx.Err() }}
}

// spool copies source to a temporary file. It unlinks the file at once, so that even a
// killed process leaves no data behind.
func spool(ctx context.Context, source io.Reader) (*file, error) {
	handle, err := os.CreateTemp("", "headroom-input-")
	if err != nil {
		return nil, fmt.Errorf("save it to a temporary file: %w", err)
	}
	var size int64
	copied := make(chan error, 1)
	// A read from a terminal or a pipe cannot be interrupted, so on cancellation this goroutine is abandoned.
	go func() {
		err := os.Remove(handle.Name())
		if err == nil {
			size, err = io.Copy(handle, io.LimitReader(source, MaxFileBytes+1))
		}
		copied <- err
	}()
	select {
	case <-ctx.Done():
		err = ctx.Err()
	case err = <-copied:
		if err == nil {
			err = checkExpansion(size, size)
		}
	}
	if err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	return newFile(ctx, handle, size), nil
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	if err := f.check(offset + int64(len(p))); err != nil {
		return 0, err
	}
	return f.handle.ReadAt(p, offset)
}

// content returns the file from its start, decompressed.
func (f *file) content() (io.Reader, error) {
	section := io.NewSectionReader(f, 0, f.size)
	raw := bufio.NewReaderSize(section, int(min(f.size, chunkBytes)))
	if !f.gzipped {
		return raw, checkExpansion(f.size, f.size)
	}
	plain, err := gzip.NewReader(raw)
	if err != nil {
		return nil, fmt.Errorf("the gzip data is damaged: %w", err)
	}
	return &expansion{plain: plain, packed: section}, nil
}

// expansion guards against decompression bombs: it fails once the data has expanded far more than real usage does.
type expansion struct {
	plain  io.Reader
	packed io.Seeker
	total  int64
}

func (e *expansion) Read(p []byte) (int, error) {
	n, err := e.plain.Read(p)
	e.total += int64(n)
	if errors.Is(err, io.EOF) {
		return n, io.EOF
	} else if err != nil {
		return n, fmt.Errorf("the gzip data is damaged or cut short: %w", err)
	}
	packed, err := e.packed.Seek(0, io.SeekCurrent)
	if err != nil {
		return n, err
	}
	return n, checkExpansion(e.total, packed)
}

func checkExpansion(plainBytes, packedBytes int64) error {
	if plainBytes > MaxFileBytes || plainBytes < 0 {
		return fmt.Errorf("it holds more than the limit of %d GiB; split it", MaxFileBytes>>30)
	}
	if plainBytes > expansionGrace && plainBytes/MaxExpansion > packedBytes {
		return fmt.Errorf("it unpacks to more than the limit of %d times its size", MaxExpansion)
	}
	return nil
}

// format is a file's type, as detected from its first bytes. The file's name is never used.
type format int

const (
	formatText format = iota
	formatWorkbook
	formatParquet
)

func sniff(head []byte) (format, error) {
	starts := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }
	firstLine, _, _ := bytes.Cut(head, []byte{'\n'})
	switch {
	case starts("PK\x03\x04"):
		return formatWorkbook, nil
	case starts("PAR1") && len(head) > 4 && head[4] < ' ':
		return formatParquet, nil
	case starts("\xd0\xcf\x11\xe0"):
		return 0, errors.New("it is an .xls or a password-protected workbook; save it as plain .xlsx or CSV")
	case starts("\x28\xb5\x2f\xfd"),
		starts("\xfd7zXZ"),
		starts("\x1f\x8b"),
		starts("BZh") && bytes.Contains(head, []byte("1AY&SY")):
		return 0, errors.New("it is compressed, and only one layer of gzip is read; unpack it first")
	case bytes.IndexByte(firstLine, 0) >= 0 && markedEncoding(head) == nil:
		return 0, errors.New("it is not CSV, JSON, xlsx or Parquet")
	}
	return formatText, nil
}
