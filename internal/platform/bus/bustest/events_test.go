package bustest_test

import (
	"testing"

	"github.com/headroom-metering/headroom/internal/agents/checkin"
	"github.com/headroom-metering/headroom/internal/agents/command"
	"github.com/headroom-metering/headroom/internal/ingest/submit"
	"github.com/headroom-metering/headroom/internal/metering/alert"
	"github.com/headroom-metering/headroom/internal/metering/query"
	"github.com/headroom-metering/headroom/internal/platform/bus/bustest"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

func TestMeteringEventsMatchTheirMessages(t *testing.T) {
	bustest.Matches[alert.Event](t, &headroomv1.Alert{})
	bustest.Matches[query.Margins](t, &headroomv1.Margins{})
	bustest.Matches[query.Window](t, &headroomv1.Window{})
	bustest.Matches[query.WorkUnit](t, &headroomv1.WorkUnit{})
	bustest.Matches[submit.Rejection](t, &headroomv1.Rejection{})
}

func TestAgentMessagesMatchTheirMessages(t *testing.T) {
	bustest.Matches[command.Command](t, &headroomv1.Command{})
	bustest.Matches[command.Outcome](t, &headroomv1.CommandOutcome{})
	bustest.Matches[checkin.Request](t, &headroomv1.AgentRequest{})
	bustest.Matches[checkin.Answer](t, &headroomv1.AgentAnswer{})
	bustest.Matches[checkin.Notice](t, &headroomv1.AgentNotice{})
}
