package natsserver

import (
	"os"
	"testing"
)

// A file can only be embedded from beside its package, so there are two copies.
func TestDeployedAccountsAreTheEmbeddedOnes(t *testing.T) {
	if deployed, err := os.ReadFile("../../../deploy/nats-accounts.conf"); err != nil || string(deployed) != accounts {
		t.Errorf("deploy/nats-accounts.conf differs from accounts.conf; error %v", err)
	}
}
