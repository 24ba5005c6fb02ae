package harness

import (
	"crypto/tls"
	"io"
	"net"
	"sync"
	"testing"
)

// Link carries TCP connections to an address, and can be cut. A cut link
// closes nothing and carries nothing, as when a network partitions.
type Link struct {
	// Address is where to connect.
	Address string

	mutex   sync.Mutex
	changed *sync.Cond
	cuts    int
}

// NewLink returns a link to an address, which lasts until the test ends.
func NewLink(tb testing.TB, target string) *Link {
	tb.Helper()
	return NewTLSLink(tb, target, nil)
}

// NewTLSLink is NewLink that terminates TLS, unless config is nil.
func NewTLSLink(tb testing.TB, target string, config *tls.Config) *Link {
	tb.Helper()
	return newLink(tb, FreeAddress(tb), target, config)
}

// NewLinkAt is NewLink that listens at a given address.
func NewLinkAt(tb testing.TB, address, target string) *Link {
	tb.Helper()
	return newLink(tb, address, target, nil)
}

func newLink(tb testing.TB, address, target string, config *tls.Config) *Link {
	tb.Helper()
	l := &Link{Address: address}
	l.changed = sync.NewCond(&l.mutex)
	listener, err := new(net.ListenConfig).Listen(tb.Context(), "tcp", l.Address)
	if err != nil {
		tb.Fatal(err)
	}
	if config != nil {
		listener = tls.NewListener(listener, config)
	}
	tb.Cleanup(func() { _ = listener.Close() })
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			go func() {
				defer near.Close()
				l.waitUntilOpen()
				if far, err := new(net.Dialer).DialContext(tb.Context(), "tcp", target); err == nil {
					go l.carry(far, near)
					l.carry(near, far)
				}
			}()
		}
	}()
	return l
}

func (l *Link) carry(to, from net.Conn) {
	defer to.Close()
	defer l.waitUntilOpen()
	_, _ = io.Copy(gate{l, to}, from) // an error only means that one end has closed
}

// gate is a writer that blocks while its link is cut.
type gate struct {
	link *Link
	to   io.Writer
}

func (g gate) Write(data []byte) (int, error) {
	g.link.waitUntilOpen()
	return g.to.Write(data)
}

func (l *Link) waitUntilOpen() {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for l.cuts > 0 {
		l.changed.Wait()
	}
}

// Cut stops the link until restore is called.
func (l *Link) Cut() (restore func()) {
	change := func(by int) {
		l.mutex.Lock()
		defer l.mutex.Unlock()
		l.cuts += by
		l.changed.Broadcast()
	}
	change(1)
	return func() { change(-1) }
}
