package idempotency

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	"github.com/headroom-metering/headroom/internal/platform/bus"
)

// secrets are derived from the caller's token and key, neither of which is stored. So a stored answer, which may hold
// a new token, can be found and read only by repeating the request, and not from a disk or a backup.
type secrets struct {
	name        string
	fingerprint []byte
	cipher      cipher.AEAD
	holder      holder
}

// holder stands for a token in memory.
type holder [sha256.Size]byte

func deriveSecrets(request Request) (secrets, error) {
	const nameBytes, keyBytes = 16, 32
	derived, err := hkdf.Key(sha256.New, []byte(request.Token), []byte(request.Key), "headroom idempotency",
		nameBytes+2*keyBytes)
	if err != nil {
		return secrets{}, fmt.Errorf("derive the answer's key: %w", err)
	}
	block, err := aes.NewCipher(derived[nameBytes:][:keyBytes])
	if err != nil {
		return secrets{}, fmt.Errorf("make the answer's cipher: %w", err)
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return secrets{}, fmt.Errorf("make the answer's cipher: %w", err)
	}
	fingerprint := hmac.New(sha256.New, derived[nameBytes+keyBytes:])
	fingerprint.Write(request.Digest)
	return secrets{
		name:        hex.EncodeToString(derived[:nameBytes]),
		fingerprint: fingerprint.Sum(nil),
		cipher:      aead,
		holder:      sha256.Sum256([]byte(request.Token)),
	}, nil
}

// subject returns the subject of the key's document, or with names, of a part of its answer.
func (s secrets) subject(names ...string) string {
	return bus.IdempotencyKey.Subject(append([]string{s.name}, names...)...)
}
