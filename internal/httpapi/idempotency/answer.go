package idempotency

import (
	"bytes"
	"compress/flate"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

const (
	// partBytes fits NATS's default limit of 1 MB on a message, in base64 too.
	partBytes = 512 << 10
	// maxSealedBytes bounds an answer once it is compressed.
	maxSealedBytes = 64 << 20
	// compressAboveBytes spares small answers the cost of setting up a compressor.
	compressAboveBytes = 4 << 10
)

// Answer is an HTTP response.
type Answer struct {
	Status int         `json:"status"`
	Header http.Header `json:"header"`
	Body   []byte      `json:"-"`
}

// sealedAnswer is an answer as it is stored: compressed, encrypted and cut into parts.
type sealedAnswer struct {
	// First is the first part, and usually the only one. It is empty if the answer was too large to keep.
	First []byte `json:"first,omitempty"`
	// More counts the other parts. Each is a document of its own, under the name of the Attempt.
	More       int    `json:"more,omitempty"`
	Attempt    string `json:"attempt,omitempty"`
	Compressed bool   `json:"compressed,omitempty"`
}

// seal stores all of an answer but its first part.
func (s *Store) seal(ctx context.Context, secrets secrets, attempt string, answer Answer) (*sealedAnswer, error) {
	sealed := &sealedAnswer{Attempt: attempt, Compressed: len(answer.Body) > compressAboveBytes}
	plain, err := encode(answer, sealed.Compressed)
	if err != nil {
		return nil, fmt.Errorf("encode the answer: %w", err)
	}
	if len(plain) > maxSealedBytes {
		return &sealedAnswer{}, nil
	}
	s.budget.spend(secrets.holder, s.now(), len(plain))
	encrypted := secrets.cipher.Seal(nil, nil, plain, nil) //nolint:gosec // this cipher draws its own nonce
	parts := slices.Collect(slices.Chunk(encrypted, partBytes))
	for i, part := range parts[1:] {
		err := bus.Put(ctx, s.bus, secrets.subject(attempt, strconv.Itoa(i)), part)
		if bus.Refused(err) {
			return &sealedAnswer{}, nil
		}
		if err != nil {
			return nil, err
		}
	}
	sealed.First = parts[0]
	sealed.More = len(parts) - 1
	return sealed, nil
}

func (s *Store) open(ctx context.Context, secrets secrets, sealed *sealedAnswer) (*Answer, error) {
	if len(sealed.First) == 0 {
		return nil, ErrTooLarge
	}
	whole := sealed.First
	for i := range sealed.More {
		part, err := bus.Last[[]byte](ctx, s.bus, secrets.subject(sealed.Attempt, strconv.Itoa(i)))
		if err != nil {
			return nil, fmt.Errorf("read the first answer: %w", err)
		}
		whole = append(whole, part.Data...)
	}
	plain, err := secrets.cipher.Open(nil, nil, whole, nil)
	if err != nil {
		return nil, fmt.Errorf("decrypt the first answer: %w", err)
	}
	answer, err := decode(plain, sealed.Compressed)
	if err != nil {
		return nil, fmt.Errorf("decode the first answer: %w", err)
	}
	return answer, nil
}

// encode writes the status and headers as one line of JSON, and then the body.
func encode(answer Answer, compress bool) ([]byte, error) {
	var encoded bytes.Buffer
	if err := json.NewEncoder(&encoded).Encode(answer); err != nil {
		return nil, fmt.Errorf("its headers: %w", err)
	}
	if !compress {
		return append(encoded.Bytes(), answer.Body...), nil
	}
	compressor, _ := flate.NewWriter(&encoded, flate.BestSpeed) // it fails only for an unknown level
	_, _ = compressor.Write(answer.Body)                        // a buffer takes every write
	_ = compressor.Close()
	return encoded.Bytes(), nil
}

func decode(encoded []byte, compressed bool) (*Answer, error) {
	head, body, _ := bytes.Cut(encoded, []byte("\n"))
	answer := &Answer{Body: body}
	if err := json.Unmarshal(head, answer); err != nil {
		return nil, fmt.Errorf("its headers: %w", err)
	}
	if !compressed {
		return answer, nil
	}
	inflated, err := io.ReadAll(flate.NewReader(bytes.NewReader(body)))
	if err != nil {
		return nil, fmt.Errorf("its body: %w", err)
	}
	answer.Body = inflated
	return answer, nil
}
