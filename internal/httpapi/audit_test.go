package httpapi

import (
	"testing"

	"github.com/headroom-metering/headroom/internal/platform/bus/bustest"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

func TestAnAuditEventMatchesItsMessage(t *testing.T) {
	bustest.Matches[AuditEvent](t, &headroomv1.Act{})
}
