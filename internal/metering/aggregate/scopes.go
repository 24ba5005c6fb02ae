package aggregate

import (
	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/internal/core/exact"
)

// ByScope adds up parts for each cloud, for each user, or all under the empty name.
func ByScope(parts []Part, by catalog.Split) map[string]exact.Int {
	sums := map[string]exact.Int{}
	for _, part := range parts {
		name := ""
		switch by {
		case catalog.ByCloud:
			name = part.Cloud
		case catalog.ByUser:
			name = part.User
		case catalog.Total:
		}
		sums[name] = sums[name].Add(part.Value)
	}
	return sums
}
