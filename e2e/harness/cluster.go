package harness

import (
	"fmt"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/headroom-metering/headroom/internal/embedded/chserver"
)

// Member is a process of a cluster, with the links that it depends on.
type Member struct {
	*Process
	Name string
	// URL is a service's HTTP address, or a NATS node's for clients.
	URL   string
	Links []*Link
	// Dir is where a NATS node keeps its streams.
	Dir   string
	start func() *Process
}

// NewMember starts a process that can be started again.
func NewMember(name string, links []*Link, start func() *Process) *Member {
	return &Member{Process: start(), Name: name, Links: links, start: start}
}

// Restart starts a member that has stopped, without waiting for it.
func (m *Member) Restart() { m.Process = m.start() }

// Cluster is three NATS nodes run from deploy/nats.conf, and ClickHouse. Its
// Client is an admin of the first gateway that Serve starts.
type Cluster struct {
	Client
	Nodes []*Member
	// Engine starts again by itself when it is killed. EngineLinks are those that lead to it.
	Engine      *chserver.Engine
	EngineLinks []*Link
	EngineDir   string
	// LeafAddress is where the first node takes leaf nodes.
	LeafAddress string
	// Secrets is what deploy/secrets.sh printed.
	Secrets []string
}

var natsServer = sync.OnceValues(func() (string, error) {
	return build("e2e", "github.com/nats-io/nats-server/v2", "nats-server")
})

// NATSServer returns the path of a stock nats-server, which it builds on first use.
func NATSServer(tb testing.TB) string {
	tb.Helper()
	path, err := natsServer()
	if err != nil {
		tb.Fatal(err)
	}
	return path
}

// Secrets runs deploy/secrets.sh, and returns the NAME=VALUE lines that it prints.
func Secrets(tb testing.TB) []string {
	tb.Helper()
	return strings.Fields(StartProgram(tb, Root(), "deploy/secrets.sh", nil, binary).Succeed())
}

// Lookup returns a variable of an environment.
func Lookup(env []string, name string) string {
	for _, entry := range slices.Backward(env) {
		if value, found := strings.CutPrefix(entry, name+"="); found {
			return value
		}
	}
	return ""
}

// EngineLibrary returns the path of the embedded ClickHouse, which it downloads if need be.
func EngineLibrary(tb testing.TB) string {
	tb.Helper()
	library, err := chserver.Fetch(tb.Context(), chserver.FetchOptions{})
	if err != nil {
		tb.Fatal(err)
	}
	return library
}

// StartEngine starts a ClickHouse that plays the part of an external server.
func StartEngine(tb testing.TB) *chserver.Engine {
	tb.Helper()
	return startEngineIn(tb, tb.TempDir())
}

func startEngineIn(tb testing.TB, dir string) *chserver.Engine {
	tb.Helper()
	options := chserver.Options{Library: EngineLibrary(tb), Dir: dir, Listen: FreeAddress(tb)}
	running, err := chserver.Start(tb.Context(), options)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = running.Close() })
	return running
}

// NewCluster starts the servers, and no service.
func NewCluster(tb testing.TB) *Cluster {
	tb.Helper()
	return NewClusterOn(tb, tb.TempDir)
}

// NewClusterOn is NewCluster with a function that gives each server its directory.
func NewClusterOn(tb testing.TB, newDir func() string) *Cluster {
	tb.Helper()
	c := &Cluster{Secrets: Secrets(tb), EngineDir: newDir(), LeafAddress: FreeAddress(tb)}
	c.Engine = startEngineIn(tb, c.EngineDir)
	c.TB = tb
	c.Token = Lookup(c.Secrets, "HEADROOM_TOKEN")
	peers := []string{FreeAddress(tb), FreeAddress(tb), FreeAddress(tb)}
	links := make([][]*Link, len(peers))
	var urls []string
	for i, own := range peers {
		name := fmt.Sprint("nats-", i+1)
		listen := FreeAddress(tb)
		dir := newDir()
		leaf := c.LeafAddress
		if i > 0 {
			leaf = FreeAddress(tb)
		}
		// Nothing listens at the advertised address, so nodes meet only through the links.
		env := append(slices.Clone(c.Secrets), "NATS_NAME="+name, "NATS_LISTEN="+listen, "NATS_CLUSTER_LISTEN="+own,
			"NATS_CLUSTER_ADVERTISE="+FreeAddress(tb), "NATS_LEAF_LISTEN="+leaf, "NATS_DATA="+dir)
		for route := 1; route < len(peers); route++ {
			other := (i + route) % len(peers)
			link := NewLink(tb, peers[other])
			links[i] = append(links[i], link)
			links[other] = append(links[other], link)
			password := Lookup(c.Secrets, "NATS_ROUTE_PASSWORD")
			env = append(env, fmt.Sprintf("NATS_ROUTE_%d=nats://route:%s@%s", route, password, link.Address))
		}
		node := NewMember(name, nil, func() *Process {
			config := filepath.Join(Root(), "deploy", "nats.conf")
			return StartProgram(tb, "", NATSServer(tb), env, "--config", config, "--no_advertise")
		})
		node.URL = "nats://" + listen
		node.Dir = dir
		c.Nodes = append(c.Nodes, node)
		urls = append(urls, node.URL)
	}
	for i, node := range c.Nodes {
		node.Links = links[i]
	}
	c.NATSURL = strings.Join(urls, ",")
	return c
}

// NATSLinks returns new links to each node, and the URLs that go through them.
func (c *Cluster) NATSLinks() (links []*Link, urls string) {
	var list []string
	for _, node := range c.Nodes {
		link := NewLink(c.TB, strings.TrimPrefix(node.URL, "nats://"))
		links = append(links, link)
		list = append(list, "nats://"+link.Address)
	}
	return links, strings.Join(list, ",")
}

// Serve runs `headroom serve` with some services and flags, and waits until it is ready.
func (c *Cluster) Serve(args ...string) *Member {
	c.TB.Helper()
	dsn, err := url.Parse(c.Engine.DSN())
	if err != nil {
		c.TB.Fatal(err)
	}
	links, urls := c.NATSLinks()
	database := NewLink(c.TB, dsn.Host)
	listen := FreeAddress(c.TB)
	password, _ := dsn.User.Password()
	env := append(slices.Clone(c.Secrets), "HEADROOM_NATS="+urls, "HEADROOM_NATS_USER=headroom", "HEADROOM_REPLICAS=3",
		"HEADROOM_LISTEN="+listen, "HEADROOM_CLICKHOUSE=clickhouse://"+dsn.User.Username()+"@"+database.Address,
		"HEADROOM_CLICKHOUSE_PASSWORD="+password)
	member := NewMember(args[0], append(links, database), func() *Process {
		return Start(c.TB, env, append([]string{"serve"}, args...)...)
	})
	member.URL = "http://" + listen
	c.EngineLinks = append(c.EngineLinks, database)
	if c.URL == "" && slices.Contains(args, "gateway") {
		c.URL = member.URL
	}
	c.At(member).AwaitReady(member.Process)
	return member
}

// At returns a client of one member.
func (c *Cluster) At(member *Member) Client {
	client := c.Client
	client.URL = member.URL
	return client
}
