package bus_test

import (
	"errors"
	"log/slog"
	"strconv"
	"testing"

	"github.com/headroom-metering/headroom/internal/embedded/natsserver"
	"github.com/headroom-metering/headroom/internal/platform/bus"
	"github.com/headroom-metering/headroom/pkg/subject"
)

func connect(t *testing.T) (*bus.Bus, bus.Options) {
	t.Helper()
	server, err := natsserver.Start(t.Context(),
		natsserver.Options{Dir: t.TempDir(), Scratch: true, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	b, err := bus.Connect(t.Context(), server.Services())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	return b, server.Services()
}

func TestTheStreamFilesAnAccountWhereTheServicesLookForIt(t *testing.T) {
	b, _ := connect(t)
	for _, account := range []string{"acme", "acme.eu", "Müller GmbH & Co. *EU*", "_", "004200", "a>b%"} {
		ack, err := b.JS.Publish(t.Context(), subject.Usage("", account), []byte("[]"))
		if err != nil {
			t.Fatal(err)
		}
		if filed, err := b.Next(t.Context(), b.Partition(account),
			ack.Sequence-1); err != nil || filed.Account != account ||
			filed.Cloud != "" {
			t.Errorf("%q was filed as %+v, error %v", account, filed, err)
		}
	}
}

func TestNewerStreamsAreRefused(t *testing.T) {
	b, options := connect(t)
	info, err := b.UsageState(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	info.Config.Metadata["headroom.format"] = strconv.Itoa(bus.FormatVersion + 1)
	if _, err := b.JS.UpdateStream(t.Context(), info.Config); err != nil {
		t.Fatal(err)
	}
	if _, err := bus.Connect(t.Context(), options); !errors.Is(err, bus.ErrNewerFormat) {
		t.Errorf("got %v", err)
	}
}

func TestASmallerBufferDropsNothing(t *testing.T) {
	b, options := connect(t)
	for range 4 {
		if err := b.Submit(t.Context(), bus.Intake{Kind: bus.Checked, Data: make([]byte, 1<<20)}); err != nil {
			t.Fatal(err)
		}
	}
	options.BufferBytes = 1 << 20
	again, err := bus.Connect(t.Context(), options)
	if err != nil {
		t.Fatal(err)
	}
	defer again.Close()
	if info, err := again.UsageState(t.Context()); err != nil || info.State.Msgs != 4 {
		t.Errorf("the stream is %+v, error %v", info, err)
	}
}

func TestPastedEventsKeepTheirSequences(t *testing.T) {
	b, _ := connect(t)
	var messages []bus.Message
	for _, sequence := range []uint64{5, 6, 9} {
		messages = append(
			messages,
			bus.Message{
				Sequence: sequence,
				Subject:  bus.Alerts.Subject("acme"),
				Data:     strconv.AppendUint(nil, sequence, 10),
			},
		)
	}
	err := b.Import(t.Context(), bus.Alerts, messages)
	seen := 0
	err = errors.Join(err, bus.Replay(t.Context(), b, bus.Alerts.Under(), 0, func(stored bus.Stored[uint64]) error {
		seen++
		if stored.Sequence != stored.Data {
			t.Errorf("event %d is at %d", stored.Data, stored.Sequence)
		}
		return nil
	}))
	if err != nil || seen != len(messages) {
		t.Errorf("%d events, error %v", seen, err)
	}
}
