package auth

import (
	"github.com/nats-io/jwt/v2"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/pkg/subject"
)

// permissions returns what a grant allows on NATS.
//
// Each client receives replies under subject.Inbox(token), to which nobody else may
// subscribe. An admin has no restrictions, and so can use a stock client's default _INBOX.
func (g Grant) permissions() jwt.Permissions {
	var p jwt.Permissions
	if g.Role == Admin {
		return p
	}
	p.Sub.Allow.Add(subject.InboxOf(g.ID) + ".>")
	// An empty list would allow everything.
	p.Pub.Allow.Add("$JS.API.STREAM.NAMES")
	switch g.Role {
	case Agent:
		p.Pub.Allow.Add(bus.Usage.Under(g.Cloud), checkin.Subject(g.Cloud))
		p.Sub.Allow.Add(checkin.Notices(g.Cloud))
	case Reader:
		// Live events only: permissions can't restrict a JetStream consumer's filter to one account.
		p.Sub.Allow.Add(bus.Margins.Under(g.Account), bus.Alerts.Under(g.Account), bus.Work.Subject(g.Account),
			bus.Invoices.Subject(g.Account), bus.Images.Under("contracts", g.Account), bus.Images.Under("versions"),
			bus.Accounts.Subject(g.Account))
	case Alerts:
		allowReplay(&p, bus.Alerts)
	case Invoices:
		allowReplay(&p, bus.Invoices)
	case Buyer:
		p.Sub.Allow.Add(bus.Market.Under("offers"), bus.Market.Under("accounts", g.Account))
	case Admin, Monitor:
	}
	return p
}

// allowReplay lets a client subscribe to a family of subjects and read its stream, but not change it.
func allowReplay(p *jwt.Permissions, family bus.Family) {
	stream := family.Stream()
	p.Sub.Allow.Add(family.Under())
	p.Pub.Allow.Add("$JS.API.STREAM.INFO."+stream, "$JS.API.STREAM.MSG.GET."+stream, "$JS.ACK."+stream+".>",
		"$JS.ACK.*.*."+stream+".>")
	for _, verb := range []string{"CREATE", "INFO", "DELETE", "MSG.NEXT"} {
		p.Pub.Allow.Add("$JS.API.CONSUMER." + verb + "." + stream + ".>")
	}
}
