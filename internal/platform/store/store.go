// Package store keeps records, step sums and windows in ClickHouse.
//
// It connects through clickhouse-go. Bulk reads and writes go through ch-go,
// the column library beneath it, because clickhouse-go reflects on every value.
package store

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"regexp"
	"sync/atomic"
	"time"

	"github.com/ClickHouse/ch-go"
	"github.com/ClickHouse/ch-go/chpool"
	"github.com/ClickHouse/ch-go/proto"
	"github.com/ClickHouse/clickhouse-go/v2"
)

const (
	defaultDatabase = "headroom"
	maxConnections  = 8
	dialTimeout     = 5 * time.Second
	// readTimeout bounds the silence of a server, which sends progress while it works.
	readTimeout = time.Minute
)

// Options say how to reach ClickHouse.
type Options struct {
	// DSN is a clickhouse:// URL. Its database defaults to "headroom".
	DSN string
	// TLS, if set, replaces what the DSN asks for.
	TLS *tls.Config
	// Cluster names the cluster over which tables are replicated, if any.
	// CloudCluster suits services that replicate every table by themselves.
	Cluster string
	// Deployment names the NATS streams whose positions the rows carry.
	Deployment string
}

// CloudCluster is the Options.Cluster for ClickHouse Cloud.
const CloudCluster = "cloud"

// Store is a connection to a deployment's database.
type Store struct {
	conn     clickhouse.Conn
	pool     *chpool.Pool
	database string
}

var identifier = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// Open connects, and creates or upgrades the schema.
func Open(ctx context.Context, options Options) (*Store, error) {
	parsed, err := clickhouse.ParseDSN(options.DSN)
	if err != nil || parsed.Protocol != clickhouse.Native {
		// The parser's error would repeat the password.
		return nil, errors.New("the ClickHouse address must look like clickhouse://USER:PASSWORD@HOST:9000/DATABASE")
	}
	s := &Store{database: parsed.Auth.Database}
	if s.database == "" {
		s.database = defaultDatabase
	}
	if !identifier.MatchString(s.database) || options.Cluster != "" && !identifier.MatchString(options.Cluster) {
		return nil, errors.New("a ClickHouse database or cluster name may hold only letters, digits and _")
	}
	if options.TLS != nil {
		parsed.TLS = options.TLS
	}
	parsed.DialTimeout = dialTimeout
	parsed.ReadTimeout = readTimeout
	parsed.MaxOpenConns = maxConnections
	bulk := bulkOptions(parsed, s.database)
	for _, setting := range settings(options.Cluster) {
		if _, chosen := parsed.Settings[setting.Key]; !chosen {
			parsed.Settings[setting.Key] = setting.Value
		}
	}
	for name, value := range parsed.Settings {
		bulk.Settings = append(bulk.Settings, ch.Setting{Key: name, Value: fmt.Sprint(value)})
	}
	layout := layout{Database: s.database, cluster: options.Cluster}
	if err := createDatabase(ctx, *parsed, layout); err != nil {
		return nil, fmt.Errorf("connect to ClickHouse at %s: %w", parsed.Addr[0], err)
	}
	parsed.Auth.Database = s.database
	s.conn, err = clickhouse.Open(parsed)
	if err != nil {
		return nil, err
	}
	s.pool, err = chpool.New(context.WithoutCancel(ctx), chpool.Options{ClientOptions: bulk, MaxConns: maxConnections})
	if err != nil {
		return nil, errors.Join(err, s.conn.Close())
	}
	if err := s.migrate(ctx, layout, options.Deployment); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func settings(cluster string) []ch.Setting {
	list := []ch.Setting{
		// Rows carry their own identity; ClickHouse's guess at a repeated insert would lose some.
		{
			Key:   "async_insert",
			Value: "0",
		},
		{Key: "deduplicate_insert", Value: "disable"},
		{Key: "insert_deduplicate", Value: "0"},
		{Key: "max_partitions_per_insert_block", Value: "0"},
		{Key: "optimize_on_insert", Value: "0"},
		{Key: "do_not_merge_across_partitions_select_final", Value: "1"},
		{Key: "max_query_size", Value: "67108864"},
		{Key: "send_profile_events", Value: "0"},
	}
	if cluster != "" {
		// A replica that lacks an acknowledged insert then refuses to answer.
		list = append(list, ch.Setting{Key: "select_sequential_consistency", Value: "1"})
	}
	if cluster != "" && cluster != CloudCluster {
		list = append(list, ch.Setting{Key: "insert_quorum", Value: "auto"},
			ch.Setting{Key: "insert_quorum_parallel", Value: "0"})
	}
	return list
}

func bulkOptions(parsed *clickhouse.Options, database string) ch.Options {
	options := ch.Options{
		Address: parsed.Addr[0], Database: database, User: parsed.Auth.Username, Password: parsed.Auth.Password,
		ClientName: "headroom", ReadTimeout: readTimeout, HandshakeTimeout: readTimeout,
		Dialer: &roundRobinDialer{addresses: parsed.Addr, tls: parsed.TLS},
	}
	if parsed.Compression != nil && parsed.Compression.Method != clickhouse.CompressionNone {
		options.Compression = ch.CompressionLZ4
	}
	return options
}

// roundRobinDialer dials the addresses of a DSN in turn, so that a retry reaches another replica.
type roundRobinDialer struct {
	addresses []string
	tls       *tls.Config
	next      atomic.Uint64
}

func (r *roundRobinDialer) DialContext(ctx context.Context, network, _ string) (conn net.Conn, err error) {
	dialer := &net.Dialer{Timeout: dialTimeout}
	for range r.addresses {
		address := r.addresses[r.next.Add(1)%uint64(len(r.addresses))]
		if r.tls != nil {
			conn, err = (&tls.Dialer{NetDialer: dialer, Config: r.tls}).DialContext(ctx, network, address)
		} else {
			conn, err = dialer.DialContext(ctx, network, address)
		}
		if err == nil {
			break
		}
	}
	return conn, err
}

// Ping checks that the database answers.
func (s *Store) Ping(ctx context.Context) error {
	return s.exec(ctx, "SELECT 1 FROM meta LIMIT 1 FORMAT Null")
}

// Close drops the connections.
func (s *Store) Close() {
	s.pool.Close()
	_ = s.conn.Close() // nothing is in flight
}

func (s *Store) exec(ctx context.Context, sql string) error { return wrapError(s.conn.Exec(ctx, sql)) }

// list runs a query whose columns are named by the `ch` tags of T.
func list[T any](ctx context.Context, s *Store, sql string) ([]T, error) {
	var rows []T
	err := s.conn.Select(ctx, &rows, sql)
	return rows, wrapError(err)
}

// stream runs a query, and calls block each time that it has refilled columns.
func (s *Store) stream(
	ctx context.Context,
	query ch.Query,
	columns []proto.ColResult,
	block func(rows int) error,
) error {
	results := make(proto.Results, len(columns))
	for i, column := range columns {
		results[i].Data = column
	}
	var own error
	query.Result = results
	query.OnResult = func(_ context.Context, b proto.Block) error {
		if b.Rows > 0 {
			own = block(b.Rows)
		}
		return own
	}
	err := s.do(ctx, query)
	if own != nil {
		return own
	}
	return wrapError(err)
}

// do drops the connection of a query that fails. The pool would sometimes keep
// it, and the next query would then read the rest of this one's rows as its own.
func (s *Store) do(ctx context.Context, query ch.Query) error {
	client, err := s.pool.Acquire(ctx)
	if err != nil {
		return err
	}
	if err := client.Do(ctx, query); err != nil {
		_ = client.Close() // the query's error says more
		return err
	}
	client.Release()
	return nil
}

func (s *Store) insert(ctx context.Context, table string, input proto.Input) error {
	if input[0].Data.Rows() == 0 {
		return nil
	}
	return wrapError(s.do(ctx, ch.Query{Body: input.Into(table), Input: input}))
}

// ErrUnavailable wraps every failure of ClickHouse or of the way to it.
var ErrUnavailable = errors.New("ClickHouse")

func wrapError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}
