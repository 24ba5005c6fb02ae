package idempotency

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"
)

const (
	// dailyBytes bounds what one gateway stores for one token in a Lifetime. It is about half a million small answers.
	dailyBytes = 512 << 20
	// recordBytes is roughly what a key takes up, apart from its answer.
	recordBytes = 512
	// budgetedTokens bounds the memory. Beyond it, the token that has been idle for longest is forgotten.
	budgetedTokens = 100_000
)

// budget keeps one token from filling the stream with answers. An answer's size is known only once the request has
// run, so a token may go into debt, and is then refused new keys until that is paid off.
type budget struct {
	bytes   int
	mutex   sync.Mutex
	buckets *simplelru.LRU[holder, *rate.Limiter]
}

func newBudget(bytes int) *budget {
	buckets, _ := simplelru.NewLRU[holder, *rate.Limiter](budgetedTokens, nil) // it fails only for a size below 1
	return &budget{bytes: bytes, buckets: buckets}
}

func (b *budget) bucket(who holder) *rate.Limiter {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	bucket, ok := b.buckets.Get(who)
	if !ok {
		bucket = rate.NewLimiter(rate.Limit(float64(b.bytes)/Lifetime.Seconds()), b.bytes)
		b.buckets.Add(who, bucket)
	}
	return bucket
}

func (b *budget) allows(who holder, now time.Time) bool { return b.bucket(who).TokensAt(now) > 0 }

func (b *budget) spend(who holder, now time.Time, bytes int) {
	b.bucket(who).ReserveN(now, min(bytes, b.bytes))
}
