// Package spool keeps usage on disk until the stream has it.
//
// Each push is a file, written whole and then renamed into place, and removed
// once it is acknowledged. One log with an offset would need repair after a
// crash, and a lock between an agent and the `agent exec`s beside it.
package spool

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/gofrs/flock"
	"google.golang.org/protobuf/encoding/protowire"
)

// ErrFull reports a push that there is no room for. What is already spooled stays.
var ErrFull = errors.New("the spool is full")

const (
	suffix = ".usage"
	// blockBytes is what a file costs at least, which also bounds how many there are.
	blockBytes = 4096
)

// Message is a batch and the subject that it is for.
type Message struct {
	Subject string
	Batch   []byte
}

// Spool is a directory of pushes. It is safe for concurrent use, by several processes too.
type Spool struct {
	dir      string
	maxBytes int64

	mutex  sync.Mutex
	bytes  int64
	lastNs int64
}

// Open creates the directory if need be.
func Open(dir string, maxBytes int64) (*Spool, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s := &Spool{dir: dir, maxBytes: maxBytes}
	_, err := s.list()
	return s, err
}

// Bytes returns the room that the waiting pushes take.
func (s *Spool) Bytes() int64 {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	return s.bytes
}

func onDisk(size int64) int64 { return (size + blockBytes - 1) / blockBytes * blockBytes }

// list returns the pushes, oldest first. It also recounts their size, because another process may have added some.
func (s *Spool) list() (names []string, err error) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	dir, err := os.Open(s.dir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	s.bytes = 0
	for err == nil {
		var files []fs.FileInfo
		files, err = dir.Readdir(256)
		for _, file := range files {
			if strings.HasSuffix(file.Name(), suffix) {
				stamp, _, _ := strings.Cut(file.Name(), "-")
				atNs, _ := strconv.ParseInt(stamp, 10, 64) // a name that we didn't write counts as 0
				names = append(names, file.Name())
				s.bytes += onDisk(file.Size())
				s.lastNs = max(s.lastNs, atNs)
			}
		}
	}
	if !errors.Is(err, io.EOF) {
		return nil, err
	}
	slices.Sort(names)
	return names, nil
}

// Add returns once a push is on disk.
func (s *Spool) Add(messages []Message, now time.Time) error {
	data := encode(messages)
	s.mutex.Lock()
	defer s.mutex.Unlock()
	size := onDisk(int64(len(data)))
	if s.bytes+size > s.maxBytes {
		return fmt.Errorf("%s: %w, at %d of %d bytes", s.dir, ErrFull, s.bytes, s.maxBytes)
	}
	// A later record may restate an earlier one, so the order must hold even if the clock goes back.
	s.lastNs = max(s.lastNs+1, now.UnixNano())
	err := WriteFile(filepath.Join(s.dir, fmt.Sprintf("%020d-%s%s", s.lastNs, rand.Text()[:10], suffix)), data)
	if err == nil {
		s.bytes += size
	}
	return err
}

// Drain calls send with each waiting push, oldest first, and removes the push if that
// succeeds. A corrupt file is renamed and reported to damaged.
func (s *Spool) Drain(ctx context.Context, send func([]Message) error, damaged func(error)) error {
	lock := flock.New(filepath.Join(s.dir, "lock"))
	if _, err := lock.TryLockContext(ctx, 20*time.Millisecond); err != nil {
		return fmt.Errorf("lock the spool: %w", err)
	}
	defer lock.Close()
	names, err := s.list()
	if err != nil {
		return fmt.Errorf("list the spool: %w", err)
	}
	for _, name := range names {
		if err := s.forward(name, send, damaged); err != nil {
			return err
		}
	}
	return nil
}

func (s *Spool) forward(name string, send func([]Message) error, damaged func(error)) error {
	path := filepath.Join(s.dir, name)
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if messages, intact := decode(data); intact {
		if err := send(messages); err != nil {
			return err
		}
		err = os.Remove(path)
	} else {
		damaged(fmt.Errorf("%s fails its checksum, and is kept as %[1]s.damaged", path))
		err = os.Rename(path, path+".damaged")
	}
	if err != nil {
		return err
	}
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.bytes = max(0, s.bytes-onDisk(int64(len(data))))
	return nil
}

// encode writes a checksum, and then each subject and batch after its length.
func encode(messages []Message) []byte {
	size := crc32.Size
	for _, message := range messages {
		size += protowire.SizeBytes(len(message.Subject)) + protowire.SizeBytes(len(message.Batch))
	}
	data := make([]byte, crc32.Size, size)
	for _, message := range messages {
		data = protowire.AppendBytes(protowire.AppendString(data, message.Subject), message.Batch)
	}
	binary.LittleEndian.PutUint32(data, crc32.ChecksumIEEE(data[crc32.Size:]))
	return data
}

func decode(data []byte) (messages []Message, whole bool) {
	if len(data) <= crc32.Size || binary.LittleEndian.Uint32(data) != crc32.ChecksumIEEE(data[crc32.Size:]) {
		return nil, false
	}
	for data = data[crc32.Size:]; len(data) > 0; {
		subject, head := protowire.ConsumeString(data)
		batch, tail := protowire.ConsumeBytes(data[max(0, head):])
		if head < 0 || tail < 0 {
			return nil, false
		}
		messages = append(messages, Message{subject, batch})
		data = data[head+tail:]
	}
	return messages, true
}

// WriteFile replaces a file, so that a crash leaves either all of the old or all of the new.
func WriteFile(path string, data []byte) error {
	file, err := os.OpenFile(path+".tmp", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	err = errors.Join(err, file.Sync(), file.Close())
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // err says more than a failure of this would
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
