package usagepb

import (
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

func readAll(batch []byte) (read *headroomv1.UsageBatch, sound bool) {
	read = &headroomv1.UsageBatch{}
	sound = true
	err := usage.ReadBatch(batch, func(_ int, record *usage.Record, err error) {
		read.Records = append(read.Records, Message(record))
		sound = sound && err == nil
	})
	return read, sound && err == nil
}

func TestWireAgreesWithTheGeneratedCode(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var ours []byte
		want := &headroomv1.UsageBatch{}
		for range rapid.IntRange(0, 3).Draw(t, "records") {
			record := usage.Record{
				TimeMs:     rapid.Int64Range(-1e13, 1e14).Draw(t, "time"),
				EndMs:      rapid.Int64Range(0, 1e14).Draw(t, "end"),
				WorkClosed: rapid.Bool().Draw(t, "closed"),
			}
			texts := []*string{
				&record.Account, &record.Resource, &record.Quantity, &record.Cloud, &record.User, &record.Instance,
				&record.Unit, &record.ID, &record.Source, &record.Work,
			}
			for _, text := range texts {
				*text = strings.Repeat(rapid.String().Draw(t, "text"), rapid.IntRange(0, 300).Draw(t, "times"))
			}
			for name, value := range rapid.MapOf(rapid.String(), rapid.String()).Draw(t, "attributes") {
				record.Attributes = append(record.Attributes, usage.Attribute{Name: name, Value: value})
			}
			ours = usage.AppendBatch(ours, &record)
			want.Records = append(want.Records, Message(&record))
		}
		theirs, err := proto.Marshal(want)
		if got, sound := readAll(theirs); err != nil || !sound || !proto.Equal(got, want) {
			t.Fatalf("read %v, want %v; error %v", got, want, err)
		}
		got := &headroomv1.UsageBatch{}
		if err := proto.Unmarshal(ours, got); err != nil || !proto.Equal(got, want) {
			t.Fatalf("wrote %v, want %v; error %v", got, want, err)
		}
	})
}

func FuzzReadBatch(f *testing.F) {
	f.Add(usage.AppendBatch(nil, &usage.Record{
		TimeMs: 1772442000123, EndMs: 1772442060000, Account: "acme", Quantity: "1", WorkClosed: true,
		Attributes: []usage.Attribute{{Name: "a", Value: "b"}},
	}))
	f.Add([]byte("\n[{}]"))
	f.Fuzz(func(t *testing.T, batch []byte) {
		var again []byte
		first, sound := readAll(batch)
		if !sound ||
			usage.ReadBatch(
				batch,
				func(_ int, record *usage.Record, _ error) { again = usage.AppendBatch(again, record) },
			) != nil {
			return
		}
		if second, sound := readAll(again); !sound || !proto.Equal(first, second) {
			t.Errorf("%v became %v", first, second)
		}
	})
}
