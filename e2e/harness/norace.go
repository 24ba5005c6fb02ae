//go:build !race

package harness

const (
	raceDetector = false
	slowdown     = 1
)
