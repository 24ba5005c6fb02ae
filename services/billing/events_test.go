package billing_test

import (
	"testing"

	"github.com/headroom-metering/headroom/internal/bus/bustest"
	"github.com/headroom-metering/headroom/internal/images"
	"github.com/headroom-metering/headroom/internal/ledger"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

func TestEventsMatchTheirMessages(t *testing.T) {
	bustest.Matches[ledger.Event](t, &headroomv1.InvoiceEvent{})
	bustest.Matches[images.Event](t, &headroomv1.ImageEvent{})
}
