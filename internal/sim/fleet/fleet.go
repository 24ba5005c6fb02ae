// Package fleet generates the CPU use of machines in three clouds: a daily pattern, some
// noise, and short bursts. The same options give the same fleet.
package fleet

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"iter"
	"math/rand/v2"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// Resource is the level that a fleet uses, in vCPUs.
const Resource = "vcpu"

// Every account has machines for each user in each cloud.
var (
	Clouds = []string{"aws", "azure", "gcp"}
	Users  = []string{"web", "batch"}
)

// Options configure a fleet.
type Options struct {
	Seed uint64
	// Accounts defaults to acme, globex and initech.
	Accounts []string
	// PerGroup is how many machines each user has in each cloud. Default 2.
	PerGroup int
}

// Fleet is some accounts' machines.
type Fleet struct {
	Accounts []string
	Machines []Machine
}

// Machine is one series. Its level depends only on the time, so it can be read at any moments, in any order.
type Machine struct {
	Account, Cloud, User, Instance string
	// PeakMilli is its level at the busiest hour, without a burst, in thousandths of a vCPU.
	PeakMilli int64

	// team seeds the bursts, which all of a user's machines share. own seeds the machine's size and noise.
	team, own uint64
	busiestMs int64
}

func seedOf(seed uint64, names ...string) uint64 {
	hash := fnv.New64a()
	fmt.Fprintf(hash, "%d %q", seed, names)
	return hash.Sum64()
}

// random returns a pseudo-random number below n that depends only on its arguments.
func random(seed uint64, slot, n int64) int64 {
	return int64(rand.NewPCG(seed, uint64(slot)*0x9e3779b97f4a7c15).Uint64() % uint64(n))
}

// New generates a fleet.
func New(o Options) Fleet {
	f := Fleet{Accounts: o.Accounts}
	if len(f.Accounts) == 0 {
		f.Accounts = []string{"acme", "globex", "initech"}
	}
	for _, account := range f.Accounts {
		for i, cloud := range Clouds {
			for _, user := range Users {
				for n := range cmp.Or(o.PerGroup, 2) {
					m := Machine{
						Account:  account,
						Cloud:    cloud,
						User:     user,
						Instance: fmt.Sprintf("%s-%s-%d", cloud, user, n+1),
					}
					m.team = seedOf(o.Seed, account, user)
					m.own = seedOf(o.Seed, account, m.Instance)
					// The clouds serve different time zones, so one's quiet hours offset another's peak.
					m.PeakMilli = 4000 + random(m.own, -1, 8000)
					m.busiestMs = int64(10+3*i) * timeline.Hour
					f.Machines = append(f.Machines, m)
				}
			}
		}
	}
	return f
}

// burstSlotMs is the stretch in which a user has at most one burst.
const burstSlotMs = 15 * timeline.Minute

// MilliAt returns the level at a moment, in thousandths of a vCPU. Noise changes it each minute.
func (m Machine) MilliAt(atMs int64) int64 {
	// From 40% of the peak at night to all of it, on a smooth curve.
	minuteMs := timeline.Floor(atMs, timeline.Minute)
	sinceMs := (minuteMs + timeline.Day - m.busiestMs) % timeline.Day
	nearness := 1000 - 1000*min(sinceMs, timeline.Day-sinceMs)/(timeline.Day/2)
	level := m.PeakMilli * (400 + 600*nearness*nearness*(3000-2*nearness)/1e9) / 1000
	level += level * (random(m.own, minuteMs, 61) - 30) / 1000

	// One slot in ten has a burst of 30 seconds to 4 minutes, which adds 50% to 200% of the peak.
	slotMs := timeline.Floor(atMs, burstSlotMs)
	if random(m.team, slotMs, 10) == 0 {
		startMs := slotMs + random(m.team, slotMs+1, 11*60)*timeline.Second
		if startMs <= atMs && atMs < startMs+(30+random(m.team, slotMs+2, 211))*timeline.Second {
			level += m.PeakMilli * (500 + random(m.team, slotMs+3, 1501)) / 1000
		}
	}
	return level
}

// Limit returns a total that suits an account, in whole vCPUs: its machines' peaks, which only a burst exceeds.
func (f Fleet) Limit(account string) int64 {
	var milli int64
	for _, m := range f.Machines {
		if m.Account == account {
			milli += m.PeakMilli
		}
	}
	return (milli + 999) / 1000
}

// Records yields every machine's level at each multiple of everyMs in a span, in order of time.
func (f Fleet) Records(span timeline.Span, everyMs int64) iter.Seq[usage.Record] {
	return func(yield func(usage.Record) bool) {
		for atMs := timeline.Ceil(span.Start, everyMs); atMs < span.End; atMs += everyMs {
			for _, m := range f.Machines {
				if !yield(usage.Record{
					TimeMs:   atMs,
					Account:  m.Account,
					Resource: Resource,
					Cloud:    m.Cloud,
					User:     m.User,
					Instance: m.Instance,
					Quantity: exact.NewInt(m.MilliAt(atMs)).Decimal(3),
				}) {
					return
				}
			}
		}
	}
}
