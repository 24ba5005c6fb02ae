package auth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// ErrBadToken reports a token that is unknown, expired or revoked.
var ErrBadToken = errors.New("the token is missing, unknown, expired or revoked")

const (
	rootID = "root"
	// A revocation is signalled, so cachedFor only matters to a replica that missed the signal.
	cachedFor     = 2 * time.Second
	cachedTokens  = 10_000
	revokedSignal = "revoked"
)

var tokenForm = regexp.MustCompile(`^hr_([a-z2-7]{12})_[A-Z2-7]{26}$`)

// Tokens issues and checks tokens. Only a hash of each is stored; they are
// random enough that a fast one is safe.
type Tokens struct {
	bus  *bus.Bus
	log  *slog.Logger
	now  func() time.Time
	root [sha256.Size]byte

	mutex sync.Mutex
	cache map[string]cached
}

type stored struct {
	Grant
	Hash []byte `json:"hash"`
}

type cached struct {
	stored
	at time.Time
}

// NewTokens returns a deployment's tokens, beside which root is an admin's. It listens for revocations until ctx ends.
func NewTokens(ctx context.Context, b *bus.Bus, log *slog.Logger, now func() time.Time, root string) (*Tokens, error) {
	t := &Tokens{bus: b, log: log, now: now, root: sha256.Sum256([]byte(root)), cache: map[string]cached{}}
	return t, b.OnSignal(ctx, revokedSignal, func(id []byte) { t.forget(string(id)) })
}

func (t *Tokens) forget(id string) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	delete(t.cache, id)
}

func tokenSubject(id string) string { return bus.TokenKey.Subject(id) }

// Check returns what a token allows. Any error but ErrBadToken is worth a retry.
func (t *Tokens) Check(ctx context.Context, token string) (Grant, error) {
	hash := sha256.Sum256([]byte(token))
	if token != "" && subtle.ConstantTimeCompare(hash[:], t.root[:]) == 1 {
		return Grant{ID: rootID, Name: "admin", Role: Admin}, nil
	}
	parts := tokenForm.FindStringSubmatch(token)
	if parts == nil {
		return Grant{}, ErrBadToken
	}
	found, err := t.find(ctx, parts[1])
	if err != nil {
		return Grant{}, err
	}
	if subtle.ConstantTimeCompare(hash[:], found.Hash) != 1 || !found.Valid(t.now()) {
		return Grant{}, ErrBadToken
	}
	return found.Grant, nil
}

func (t *Tokens) find(ctx context.Context, id string) (stored, error) {
	t.mutex.Lock()
	entry := t.cache[id]
	t.mutex.Unlock()
	if time.Since(entry.at) < cachedFor {
		return entry.stored, nil
	}
	asked := time.Now()
	document, err := bus.Last[stored](ctx, t.bus, tokenSubject(id))
	if document.Sequence != 0 && err == nil {
		t.mutex.Lock()
		defer t.mutex.Unlock()
		if len(t.cache) >= cachedTokens {
			clear(t.cache)
		}
		t.cache[id] = cached{document.Data, asked}
	}
	return document.Data, err
}

// Issue makes a token for a grant, whose ID and Created it fills in. The token is never shown again.
func (t *Tokens) Issue(ctx context.Context, grant Grant) (string, Grant, error) {
	tied := grant.Role == Reader || grant.Role == Buyer
	switch {
	case !slices.Contains(Roles, grant.Role):
		return "", grant, errs.Invalid("role %q is none of %v", grant.Role, Roles)
	case (grant.Role == Agent) != (grant.Cloud != ""):
		return "", grant, errs.Invalid("an agent's token needs a cloud, and no other takes one")
	case tied != (grant.Account != ""):
		return "", grant, errs.Invalid("a reader's or buyer's token needs an account, and no other takes one")
	case !grant.Expires.IsZero() && !grant.Expires.After(t.now()):
		return "", grant, errs.Invalid("the token would already have expired")
	}
	grant.ID = strings.ToLower(rand.Text()[:12])
	grant.Created = t.now().UTC()
	token := "hr_" + grant.ID + "_" + rand.Text()[:26]
	hash := sha256.Sum256([]byte(token))
	_, err := bus.Swap(ctx, t.bus, tokenSubject(grant.ID), stored{grant, hash[:]}, 0)
	return token, grant, err
}

// Revoke ends a token for good.
func (t *Tokens) Revoke(ctx context.Context, id string) (Grant, error) {
	after, err := bus.Update(ctx, t.bus, tokenSubject(id), func(s *stored) error {
		if s.ID == "" {
			return errs.NotFound("there is no token %q", id)
		}
		if s.Revoked.IsZero() {
			s.Revoked = t.now().UTC()
		}
		return nil
	})
	if err != nil {
		return Grant{}, err
	}
	t.forget(id)
	return after.Grant, t.bus.Signal(revokedSignal, []byte(id))
}

// List returns every token's grant, oldest first.
func (t *Tokens) List(ctx context.Context) ([]Grant, error) {
	grants := []Grant{}
	err := bus.Replay(ctx, t.bus, bus.TokenKey.Under(), 0, func(s bus.Stored[stored]) error {
		grants = append(grants, s.Data.Grant)
		return nil
	})
	slices.SortStableFunc(grants, func(a, b Grant) int { return a.Created.Compare(b.Created) })
	return grants, err
}
