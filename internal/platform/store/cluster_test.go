package store

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/proto"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/embedded/chtest"
)

// The engine here can't replicate, so a view throws what a replicated table would, for as long as a table has a row.
func TestTransientErrorsOfAClusterAreRetriedInPlace(t *testing.T) {
	s := open(t, chtest.Database(t)+"?allow_custom_error_code_in_throwif=1")
	ctx := t.Context()
	run := func(sql string) {
		t.Helper()
		if err := s.exec(ctx, sql); err != nil {
			t.Fatal(err)
		}
	}
	thrown := func(code proto.Error) uint64 {
		count, err := s.count(ctx, fmt.Sprintf("SELECT sum(value) FROM system.errors WHERE code = %d", int(code)))
		if err != nil {
			t.Fatal(err)
		}
		return count
	}
	run("CREATE TABLE failing (x UInt8) ENGINE = Memory")
	inject := func(code proto.Error) (throw string) {
		throw = fmt.Sprintf("throwIf((SELECT count() FROM failing) > 0, 'injected', toInt32(%d))", int(code))
		run("DROP VIEW IF EXISTS injector")
		run("CREATE MATERIALIZED VIEW injector ENGINE = Null AS SELECT " + throw + " AS x FROM ids")
		run("INSERT INTO failing VALUES (1)")
		return throw
	}
	var ids IDBatch
	ids.Add(SeenID{Digest: usage.Digest{Low: 7}, Position: 1}, 0, 0)
	insert := func(string) error { return s.InsertIDs(ctx, &ids) }
	read := func(throw string) error {
		_, err := list[partitionID](ctx, s, "SELECT toString("+throw+") AS id")
		return err
	}
	scan := func(throw string) error {
		query := ch.Query{Body: "SELECT assumeNotNull(" + throw + ")"}
		return s.stream(ctx, query, []proto.ColResult{new(proto.ColUInt8)}, func(int) error { return nil })
	}
	for _, c := range []struct {
		code  proto.Error
		query func(throw string) error
	}{
		{proto.ErrUnsatisfiedQuorumForPreviousWrite, insert},
		{proto.ErrUnknownStatusOfInsert, insert},
		{proto.ErrTooFewLiveReplicas, insert},
		{proto.ErrTableIsReadOnly, insert},
		{proto.ErrReplicaIsNotInQuorum, read},
		{proto.ErrReplicaIsNotInQuorum, scan},
		{proto.ErrKeeperException, scan},
	} {
		throw := inject(c.code)
		before := thrown(c.code)
		done := make(chan error, 1)
		go func() { done <- c.query(throw) }()
		for thrown(c.code) == before {
			if len(done) > 0 {
				t.Fatalf("%v was not injected: %v", c.code, <-done)
			}
		}
		run("TRUNCATE TABLE failing")
		if err := <-done; err != nil {
			t.Errorf("%v was not retried: %v", c.code, err)
		}
	}
	found := 0
	if err := s.FindIDs(ctx, []usage.Digest{{Low: 7}}, func(SeenID) { found++ }); err != nil ||
		found < 4 {
		t.Errorf("four inserts left %d rows, error %v", found, err)
	}
	if err := insert(inject(proto.ErrBadArguments)); errorCode(err) != proto.ErrBadArguments {
		t.Errorf("a lasting error gave %v", err)
	}
}

func TestAnOlderServerIsSentOnlyWhatItKnows(t *testing.T) {
	old := capabilities{Version: "24.8.14.39", Settings: []string{"async_insert", "insert_deduplicate"}}
	if settings := old.settings(""); len(settings) != 2 || old.check() != nil {
		t.Errorf("the settings are %v, error %v", settings, old.check())
	}
	statements, err := layout{Database: "d", server: old}.statements(1)
	if err != nil || strings.Contains(strings.Join(statements, ""), mergeSetting) {
		t.Errorf("the schema is %q, error %v", statements, err)
	}
	for _, version := range []string{"24.3.1", "23.12", "nonsense"} {
		if err := (capabilities{Version: version}).check(); !errors.Is(err, ErrOldServer) {
			t.Errorf("version %s gave %v", version, err)
		}
	}
}
