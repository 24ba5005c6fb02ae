package e2e

import (
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
