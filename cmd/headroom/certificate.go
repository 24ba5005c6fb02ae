package main

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"
)

// certificateCheckEvery bounds how often the files are read, however many clients connect.
const certificateCheckEvery = time.Second

// certificate is a server's, and follows its files as they are renewed.
type certificate struct {
	certFile, keyFile string
	log               *slog.Logger

	mutex   sync.Mutex
	current *tls.Certificate
	checked time.Time
	failing bool
}

func (c *certificate) load() error {
	loaded, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	if c.current != nil && !bytes.Equal(loaded.Certificate[0], c.current.Certificate[0]) {
		c.log.Info("serving a new certificate", "expires", loaded.Leaf.NotAfter)
	}
	c.current = &loaded
	return nil
}

// get keeps the last good pair while the files can't be read or don't match, as between the writing of the two.
func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if time.Since(c.checked) >= certificateCheckEvery {
		c.checked = time.Now()
		err := c.load()
		if err != nil && !c.failing {
			c.log.Warn("keeping the certificate that was last loaded", "error", err)
		}
		c.failing = err != nil
	}
	return c.current, nil
}
