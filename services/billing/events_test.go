package billing_test

import (
	"testing"

	"github.com/headroom-metering/headroom/internal/billing/images"
	"github.com/headroom-metering/headroom/internal/billing/ledger"
	"github.com/headroom-metering/headroom/internal/platform/bus/bustest"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

func TestEventsMatchTheirMessages(t *testing.T) {
	bustest.Matches[ledger.Event](t, &headroomv1.InvoiceEvent{})
	bustest.Matches[images.Event](t, &headroomv1.ImageEvent{})
}
