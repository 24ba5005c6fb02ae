package console

import (
	"math/big"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

func TestFiguresAndAddresses(t *testing.T) {
	for _, c := range [][2]string{
		{grouped("-123456789012345678.10"), "−123,456,789,012,345,678.10"},
		{brief("999999999999999999.94"), "999,999,999,999,999,999.9"},
		{brief("2.345"), "2.35"},
		{brief("0.000000001"), "0.000000001"},
		{brief("0"), "0"},
		{signed(exact.NewMoney(big.NewRat(2401, 2), 2)), "+1,200.50"},
		{price("0.3"), "0.30"},
		{percent(big.NewRat(100_001, 1000), big.NewRat(100, 1)), ">100%"},
		{length(90_000), "1\u00a0min 30\u00a0s"},
		{link("account", "account", "a&b=/#", "by", ""), "/console/account?account=a%26b%3D%2F%23"},
		{ownPage("/console/invoice?account=acme&invoice=2"), "/console/invoice?account=acme&invoice=2"},
		{ownPage("//elsewhere.invalid/"), Root},
		{ownPage("https://elsewhere.invalid/console/work"), "/console/work"},
		{ownPage(`/console/../\elsewhere.invalid`), Root},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
