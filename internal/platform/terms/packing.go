package terms

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// partBytes fits the default message size of NATS, in base64 and with room to spare.
const partBytes = 256 << 10

var errPartMissing = errors.New("a part of it is missing")

func partSubject(digest string, part int) string {
	return bus.CatalogPartKey.Subject(digest, strconv.Itoa(part))
}

// pack gives a stored catalog its file. A large one goes in parts, which are stored here, before anything names them.
func (r *Registry) pack(ctx context.Context, stored *storedCatalog, source []byte) error {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, err := writer.Write(source)
	if err := errors.Join(err, writer.Close()); err != nil {
		return fmt.Errorf("compress the catalog: %w", err)
	}
	if packed.Len() <= partBytes {
		stored.Gzip = packed.Bytes()
		return nil
	}
	// The parts are named for their own bytes, since another release may compress the same file differently.
	stored.PartsDigest = Digest(packed.Bytes())
	for part := range slices.Chunk(packed.Bytes(), partBytes) {
		if err := bus.Put(ctx, r.bus, partSubject(stored.PartsDigest, stored.Parts), part); err != nil {
			return fmt.Errorf("store the catalog: %w", err)
		}
		stored.Parts++
	}
	return nil
}

// unpack returns a stored catalog's file.
func (r *Registry) unpack(ctx context.Context, stored *storedCatalog) (source []byte, err error) {
	packed := slices.Clip(stored.Gzip)
	for part := range stored.Parts {
		found, err := bus.Last[[]byte](ctx, r.bus, partSubject(stored.PartsDigest, part))
		if err == nil && found.Sequence == 0 {
			err = errPartMissing
		}
		if err != nil {
			return nil, fmt.Errorf("catalog version %d: %w", stored.Version, err)
		}
		packed = append(packed, found.Data...)
	}
	reader, err := gzip.NewReader(bytes.NewReader(packed))
	if err == nil {
		source, err = io.ReadAll(reader)
	}
	if err != nil {
		return nil, fmt.Errorf("catalog version %d: %w", stored.Version, err)
	}
	return source, nil
}
