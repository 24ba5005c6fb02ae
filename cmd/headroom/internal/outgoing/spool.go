// Package outgoing holds the records of one command until they have all been read, and judges whether they
// repeat what a server has. Only then is any sent, since no warning could take a record back.
package outgoing

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/klauspost/compress/s2"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/warning"
)

// chunkBytes is the size at which a chunk is finished. It suits one request.
const chunkBytes = 1 << 20

// Chunk is a protobuf batch, and where each of its records came from.
type Chunk struct {
	Batch  []byte
	Places []warning.Place
}

// Spool keeps records in a temporary file, compressed, so that memory does not grow with them.
type Spool struct {
	// Records counts those added.
	Records int64

	file       *os.File
	compressor *s2.Writer
	encoder    *gob.Encoder
	open       Chunk
}

// NewSpool returns an empty Spool, which must be closed.
func NewSpool() (*Spool, error) {
	file, err := os.CreateTemp("", "headroom-")
	if err != nil {
		return nil, spoolError(err)
	}
	_ = os.Remove(file.Name()) // so that no crash leaves it behind
	compressor := s2.NewWriter(file, s2.WriterConcurrency(1))
	return &Spool{file: file, compressor: compressor, encoder: gob.NewEncoder(compressor)}, nil
}

func spoolError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("keep the records in a temporary file (TMPDIR says where): %w", err)
}

// Close frees the file.
func (s *Spool) Close() { _ = s.file.Close() }

// Add copies a record.
func (s *Spool) Add(record *usage.Record, at warning.Place) error {
	s.Records++
	s.open.Batch = usage.AppendBatch(s.open.Batch, record)
	s.open.Places = append(s.open.Places, at)
	if len(s.open.Batch) < chunkBytes {
		return nil
	}
	return s.finishChunk()
}

func (s *Spool) finishChunk() error {
	if len(s.open.Places) == 0 {
		return nil
	}
	err := s.encoder.Encode(s.open)
	s.open = Chunk{Batch: s.open.Batch[:0], Places: s.open.Places[:0]}
	return spoolError(err)
}

// Replay visits the records in order. No more can be added after it.
func (s *Spool) Replay(visit func(Chunk) error) error {
	if err := s.finishChunk(); err != nil {
		return err
	}
	if err := s.compressor.Close(); err != nil {
		return spoolError(err)
	}
	if _, err := s.file.Seek(0, io.SeekStart); err != nil {
		return spoolError(err)
	}
	decoder := gob.NewDecoder(s2.NewReader(s.file))
	for {
		var chunk Chunk
		err := decoder.Decode(&chunk)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return spoolError(err)
		}
		if err := visit(chunk); err != nil {
			return err
		}
	}
}
