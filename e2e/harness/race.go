//go:build race

package harness

const (
	raceDetector = true
	// slowdown stretches timeouts, since the race detector makes a program several times slower.
	slowdown = 3
)
