package store

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/embedded/chtest"
	"github.com/headroom-metering/headroom/internal/metering/aggregate"
)

func TestMain(m *testing.M) { chtest.Main(m) }

func open(t *testing.T, dsn string) *Store {
	t.Helper()
	return openWith(t, Options{DSN: dsn, Deployment: "one"})
}

func openWith(t *testing.T, options Options) *Store {
	t.Helper()
	s, err := New(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func TestConnectRefusesAnotherDeploymentAndANewerSchema(t *testing.T) {
	dsn := chtest.Database(t)
	s := open(t, dsn)
	if err := s.Connect(t.Context()); err != nil {
		t.Fatal(err)
	}
	other := openWith(t, Options{DSN: dsn, Deployment: "two"})
	if err := other.Connect(t.Context()); !errors.Is(err, ErrOtherDeployment) {
		t.Errorf("another deployment: %v", err)
	}
	if err := s.exec(t.Context(), "INSERT INTO meta VALUES ('schema', '99')"); err != nil {
		t.Fatal(err)
	}
	if err := open(t, dsn).Connect(t.Context()); !errors.Is(err, ErrNewerSchema) {
		t.Errorf("a newer schema: %v", err)
	}
}

func TestScanSkipsTwinsAndSurvivesAnEarlyStop(t *testing.T) {
	const name, count = "o'b\\r\x00?$1 @n {x:String} é", 50_000
	s := open(t, chtest.Database(t))
	var batch RecordBatch
	for i := range count {
		batch.Add(
			&Arrival{
				Position: Position(1, i),
				Record: usage.Record{
					TimeMs:     int64(i / 7),
					Account:    name,
					Resource:   name,
					Attributes: []usage.Attribute{{Name: name, Value: name}},
				},
			},
		)
	}
	if err := errors.Join(s.InsertRecords(t.Context(), &batch), s.InsertRecords(t.Context(), &batch)); err != nil {
		t.Fatal(err)
	}
	selection := Selection{
		Resource: name,
		Accounts: []string{name, "other"},
		Span:     timeline.Always,
		Through:  1,
		Fields:   []string{name},
	}
	stop := errors.New("enough")
	for range 2 * maxConnections {
		// The rest of a stopped answer must not reach the next query on its connection.
		if err := s.Scan(t.Context(), selection, func(string, *aggregate.Row) error { return stop }); !errors.Is(err,
			stop) {
			t.Fatal(err)
		}
	}
	rows := 0
	err := s.Scan(t.Context(), selection, func(account string, row *aggregate.Row) error {
		if account != name || row.Fields[0] != name || row.Position != Position(1, rows) {
			t.Fatalf("row %d of %q is %+v", rows, account, row)
		}
		rows++
		return nil
	})
	if stored, failure := s.CountStored(t.Context(), nil, Latest); rows != count || stored != count || err != nil ||
		failure != nil {
		t.Errorf("%d rows scanned and %d counted; errors %v, %v", rows, stored, err, failure)
	}
}

func TestAnInstanceIsFoundAmongMoreThatCostTheSameThanAnAnswerHolds(t *testing.T) {
	s := open(t, chtest.Database(t))
	var batch RecordBatch
	last := usage.Record{Account: "a", Resource: "cost", Quantity: "0"}
	for i := range 2 * maxSimilar {
		last.Instance = strconv.Itoa(i)
		batch.Add(&Arrival{Position: Position(1, i), Record: last})
	}
	if err := s.InsertRecords(t.Context(), &batch); err != nil {
		t.Fatal(err)
	}
	found, err := s.FindSimilar(t.Context(), []usage.Record{last})
	if !slices.ContainsFunc(found, func(r StoredRecord) bool { return r.Instance == last.Instance }) {
		t.Errorf("it is not among the %d found: %v", len(found), err)
	}
}

// Nothing here can run replicated tables, so this only has ClickHouse parse their schema.
func TestReplicatedSchemaParses(t *testing.T) {
	s := open(t, chtest.Database(t))
	for version := 1; version <= SchemaVersion; version++ {
		statements, err := layout{Database: "headroom", cluster: "main"}.statements(version)
		if err != nil || len(statements) == 0 {
			t.Fatalf("%v, error %v", statements, err)
		}
		for _, statement := range statements {
			if !strings.Contains(statement, "ON CLUSTER main") ||
				strings.Contains(statement, "ENGINE") && !strings.Contains(statement, "ENGINE = Replicated") {
				t.Errorf("this is not replicated: %s", statement)
			}
			if _, err := s.count(t.Context(), "SELECT length(formatQuery("+quote(statement)+"))"); err != nil {
				t.Error(err)
			}
		}
	}
}
