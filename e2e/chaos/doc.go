// Package chaos runs a whole cluster as real processes, breaks it at random
// under load, and checks that nothing was lost or doubled.
package chaos
