package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/dustin/go-humanize"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/internal/platform/consistency"
)

const (
	natsPart = "NATS"
	// leastPayloadBytes is what a full batch of usage needs.
	leastPayloadBytes = 1 << 20
)

// oldestNATS is the first release whose streams can skip syncing, as those of margins and notes do.
var oldestNATS = []int{2, 12}

func (doc *Doctor) examineNATS(ctx context.Context, d *Diagnosis, found *consistency.Observation) {
	conn := doc.Bus.Conn
	version := make([]int, 2)
	_, _ = fmt.Sscanf(conn.ConnectedServerVersion(), "%d.%d", &version[0], &version[1]) // what can't be read is 0
	d.judge(slices.Compare(version, oldestNATS) >= 0, Problem, natsPart, "version "+conn.ConnectedServerVersion(),
		fmt.Sprintf("Upgrade to %d.%d or later.", oldestNATS[0], oldestNATS[1]))
	d.judge(conn.MaxPayload() >= leastPayloadBytes, Problem, natsPart,
		"max_payload is "+humanize.IBytes(uint64(conn.MaxPayload())), "Raise it to 1MB or more. 8MB suits large "+
			"invoices.")
	doc.examineSync(d)
	doc.examineAccount(ctx, d)
	for _, family := range bus.Families {
		if info := found.Streams[family]; info != nil {
			examineStream(d, family, info, conn.ConnectedClusterName() != "")
		}
	}
}

// examineSync asks every server whether it syncs before it acknowledges.
func (doc *Doctor) examineSync(d *Diagnosis) {
	const remedy = "Set sync_interval: always in each server's jetstream block. " +
		"Otherwise a power cut can lose two minutes of acknowledged usage."
	type settings struct {
		Server struct {
			Name string `json:"name"`
		} `json:"server"`
		Data struct {
			Config *struct {
				SyncAlways bool `json:"sync_always"`
			} `json:"config"`
		} `json:"data"`
	}
	answered := false
	if doc.System != nil {
		// A server that doesn't answer is reported below, as unchecked.
		_ = bus.AskServers(doc.System, "JSZ", nil, func(answer settings) error {
			if config := answer.Data.Config; config != nil {
				answered = true
				d.judge(config.SyncAlways, Problem, natsPart,
					fmt.Sprintf("server %s syncs every write: %t", answer.Server.Name, config.SyncAlways), remedy)
			}
			return nil
		})
	}
	if !answered {
		d.note(Warning, natsPart, "whether it syncs every write can't be checked without HEADROOM_NATS_SYSTEM_PASSWORD",
			remedy)
	}
}

func (doc *Doctor) examineAccount(ctx context.Context, d *Diagnosis) {
	const leastConsumers = 32
	account, err := doc.Bus.JS.AccountInfo(ctx)
	if err != nil {
		d.note(Problem, natsPart, "the account's limits can't be read: "+err.Error(), "Enable JetStream for it.")
		return
	}
	tiers := []jetstream.Tier{account.Tier}
	if len(account.Tiers) > 0 {
		tiers = slices.Collect(maps.Values(account.Tiers))
	}
	before := len(d.Checks)
	for _, tier := range tiers {
		limits := tier.Limits
		if limits.MaxStreams > 0 && limits.MaxStreams < len(bus.Families) {
			d.note(Problem, natsPart, fmt.Sprintf("the account may have %d streams", limits.MaxStreams),
				fmt.Sprintf("Raise max_streams to %d or more.", len(bus.Families)))
		}
		if limits.MaxConsumers > 0 && limits.MaxConsumers < leastConsumers {
			d.note(Warning, natsPart, fmt.Sprintf("the account may have %d consumers", limits.MaxConsumers),
				fmt.Sprintf("Raise max_consumers to %d or more. Each meter, receiver and follower takes one.",
					leastConsumers))
		}
		if limits.MaxStore > 0 && tier.Store > uint64(limits.MaxStore)/10*8 {
			d.note(Warning, natsPart, fmt.Sprintf("the account has used %s of %s",
				humanize.IBytes(tier.Store), humanize.IBytes(uint64(limits.MaxStore))), "Raise max_file.")
		}
	}
	if len(d.Checks) == before {
		d.note(OK, natsPart, "the account's limits leave room", "")
	}
}

// examineStream notes only what is wrong, since there are a dozen.
func examineStream(d *Diagnosis, family bus.Family, info *jetstream.StreamInfo, clustered bool) {
	config := info.Config
	name := "stream " + config.Name
	if config.Discard == jetstream.DiscardNew && config.MaxBytes > 0 &&
		info.State.Bytes > uint64(config.MaxBytes)/10*8 {
		remedy := "Raise --stream-limit. A full stream refuses new invoices, events or documents."
		if family == bus.Usage {
			remedy = "See that the meters and ClickHouse run, or raise --buffer."
		}
		d.note(Warning, natsPart, fmt.Sprintf("%s holds %s of %s", name, humanize.IBytes(info.State.Bytes),
			humanize.IBytes(uint64(config.MaxBytes))), remedy)
	}
	if config.Storage != jetstream.FileStorage {
		d.note(Problem, natsPart, name+" is kept in memory", "Restore a backup into streams that Headroom creates.")
	}
	if family != bus.Usage {
		return
	}
	if config.Discard != jetstream.DiscardNew || config.MaxAge != 0 {
		d.note(Problem, natsPart, name+" may drop usage unread", "Give it discard: new, and no max_age.")
	}
	if config.Duplicates != 0 {
		d.note(Warning, natsPart, name+" drops a message whose Nats-Msg-Id any sender has just used",
			"Start the services once, which turns that off. If it stays on, upgrade NATS.")
	}
	if bus.ClosedFor(info, bus.DiskFull) {
		d.note(Problem, natsPart, "usage is refused, because the disk is nearly full", "Free some of it.")
	}
	if clustered && config.Replicas < 3 {
		d.note(Warning, natsPart, "the streams are each on one server of a cluster", "Start with --replicas 3.")
	}
}
