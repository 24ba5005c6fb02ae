package auth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/errs"
)

// ErrBadToken reports a token that is unknown, expired or revoked.
var ErrBadToken = errors.New("the token is missing, unknown, expired or revoked")

const (
	rootID = "root"
	// A revocation is broadcast, so cachedFor only matters to a replica that missed the broadcast.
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

	cache *lru.Cache[string, cached]
}

type stored struct {
	Grant
	Hash []byte `json:"hash"`
}

type cached struct {
	stored
	at time.Time
}

// NewTokens returns a deployment's tokens. root is the admin token, which is not stored.
// The result listens for revocations until ctx ends.
func NewTokens(ctx context.Context, b *bus.Bus, log *slog.Logger, now func() time.Time, root string) (*Tokens, error) {
	cache, err := lru.New[string, cached](cachedTokens)
	if err != nil {
		return nil, fmt.Errorf("make the cache of tokens: %w", err)
	}
	t := &Tokens{bus: b, log: log, now: now, root: sha256.Sum256([]byte(root)), cache: cache}
	if err := b.OnSignal(ctx, revokedSignal, func(id []byte) { t.forget(string(id)) }); err != nil {
		return nil, fmt.Errorf("listen for revoked tokens: %w", err)
	}
	return t, nil
}

func (t *Tokens) forget(id string) { t.cache.Remove(id) }

func tokenSubject(id string) string { return bus.TokenKey.Subject(id) }

// Check returns what a token allows. Any error other than ErrBadToken is temporary.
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
	if entry, ok := t.cache.Get(id); ok && time.Since(entry.at) < cachedFor {
		return entry.stored, nil
	}
	asked := time.Now()
	document, err := bus.Last[stored](ctx, t.bus, tokenSubject(id))
	if err != nil {
		return stored{}, fmt.Errorf("look up the token: %w", err)
	}
	// Unknown ids are not cached, so that guesses can't evict real tokens.
	if document.Sequence != 0 {
		t.cache.Add(id, cached{document.Data, asked})
	}
	return document.Data, nil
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
	if _, err := bus.Swap(ctx, t.bus, tokenSubject(grant.ID), stored{grant, hash[:]}, 0); err != nil {
		return "", grant, fmt.Errorf("store the token: %w", err)
	}
	return token, grant, nil
}

// Revoke permanently invalidates a token.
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
	if err != nil {
		return nil, fmt.Errorf("list the tokens: %w", err)
	}
	slices.SortStableFunc(grants, func(a, b Grant) int { return a.Created.Compare(b.Created) })
	return grants, nil
}
