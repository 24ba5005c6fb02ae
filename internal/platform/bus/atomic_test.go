package bus_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/platform/batch"
	"github.com/headroom-metering/headroom/internal/platform/bus"
)

func TestARefusedWriteOfABatchKeepsNoOtherOut(t *testing.T) {
	b := stock(t, t.TempDir(), "")
	const count, taken, tooLarge = 700, 13, 600
	subject := func(i int) string { return bus.KnownAccountKey.Subject(strconv.Itoa(i)) }
	must(0, bus.Put(t.Context(), b, subject(taken), "first"))
	sequences := make([]uint64, count)
	batch.Run(t.Context(), count, func(ctx context.Context, i int) {
		value := strconv.Itoa(i)
		if i == tooLarge {
			value = strings.Repeat("x", 2<<20)
		}
		var err error
		sequences[i], err = bus.Swap(ctx, b, subject(i), value, 0)
		if errors.Is(err, bus.ErrConflict) != (i == taken) || bus.Refused(err) != (i == tooLarge) {
			t.Errorf("write %d: %v", i, err)
		}
	})
	// There are enough of them for the replay to go through a consumer.
	stored := 0
	must(0, bus.Replay(t.Context(), b, bus.KnownAccountKey.Under(), 1, func(s bus.Stored[string]) error {
		stored++
		if i := must(strconv.Atoi(s.Data)); s.Subject != subject(i) || s.Sequence != sequences[i] {
			t.Errorf("%+v was said to have sequence %d", s, sequences[i])
		}
		return nil
	}))
	if stored != count-2 {
		t.Errorf("%d are stored", stored)
	}
}

func TestTheAccountsStreamIsMadeForFormat1AndMissedAfterwards(t *testing.T) {
	b, options := connect(t)
	ctx := t.Context()
	must(0, bus.Put(ctx, b, bus.DemoKey.Subject(), true))
	must(0, b.JS.DeleteStream(ctx, bus.Accounts.Stream()))
	hasAccounts := func() bool {
		again := must(bus.Connect(ctx, options))
		defer again.Close()
		_, err := again.Info(ctx, bus.Accounts)
		return !errors.Is(err, bus.ErrMissing)
	}
	if hasAccounts() {
		t.Fatal("a lost stream was made again")
	}
	for _, family := range bus.Families {
		if family != bus.Accounts {
			config := must(b.Info(ctx, family)).Config
			config.Metadata["headroom.format"] = "1"
			config.AllowAtomicPublish = false
			must(b.JS.UpdateStream(ctx, config))
		}
	}
	if !hasAccounts() || !must(b.Info(ctx, bus.Invoices)).Config.AllowAtomicPublish {
		t.Fatal("the streams of format 1 were not brought up to date")
	}
}
