// Package subject builds the NATS subjects that Headroom publishes and subscribes to.
//
// A name such as "acme.eu" is not a valid subject token, so the few bytes that are special
// to NATS are percent-encoded. Most names need no encoding.
package subject

import (
	"fmt"
	"net/url"
	"strings"
)

const (
	emptyToken = "_"
	hexDigits  = "0123456789ABCDEF"
)

// Usage returns the subject that takes an account's usage from one cloud.
func Usage(cloud, account string) string {
	return "headroom.usage." + Token(cloud) + "." + Token(account)
}

// Token returns name as one subject token. The bytes . * > %, space and ASCII
// controls become %XX. The empty name is "_", and the name "_" is "%5F".
func Token(name string) string {
	switch {
	case name == "":
		return emptyToken
	case name == emptyToken:
		return "%5F"
	case !strings.ContainsFunc(name, reserved):
		return name
	}
	token := make([]byte, 0, len(name)+8)
	for _, c := range []byte(name) {
		if reserved(rune(c)) {
			token = append(token, '%', hexDigits[c>>4], hexDigits[c&15])
		} else {
			token = append(token, c)
		}
	}
	return string(token)
}

// Name decodes a token that Token made. It fails on a % that is not followed by two hex digits.
func Name(token string) (string, error) {
	if token == emptyToken {
		return "", nil
	}
	name, err := url.PathUnescape(token)
	if err != nil {
		return "", fmt.Errorf("subject token %q: %w (write %% as %%25)", token, err)
	}
	return name, nil
}

func reserved(c rune) bool {
	return c <= ' ' || c == 0x7f || c == '.' || c == '*' || c == '>' || c == '%'
}

// Inbox returns the prefix under which the holder of an access token may
// subscribe to replies, for a client's custom inbox prefix.
func Inbox(accessToken string) string {
	if parts := strings.Split(accessToken, "_"); len(parts) == 3 && parts[0] == "hr" {
		return InboxOf(parts[1])
	}
	return "_INBOX"
}

// InboxOf is like Inbox, but takes the token's id instead of the token.
func InboxOf(id string) string { return "_INBOX_" + Token(id) }
