package bus

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
)

// AskServers puts a monitoring question, such as CONNZ, to every server, through a connection to the system account.
func AskServers[T any](system *nats.Conn, question string, request []byte, visit func(answer T) error) error {
	const silence = 500 * time.Millisecond
	inbox := system.NewRespInbox()
	replies, err := system.SubscribeSync(inbox)
	if err != nil {
		return fmt.Errorf("ask NATS for %s: %w", question, err)
	}
	defer func() { _ = replies.Unsubscribe() }()
	err = system.PublishRequest("$SYS.REQ.SERVER.PING."+question, inbox, request)
	// Every server replies separately, and their number is unknown, so read until the replies stop.
	for err == nil {
		var reply *nats.Msg
		var answer T
		reply, err = replies.NextMsg(silence)
		if errors.Is(err, nats.ErrTimeout) {
			return nil
		}
		if err == nil {
			err = json.Unmarshal(reply.Data, &answer)
		}
		if err == nil {
			err = visit(answer)
		}
	}
	return fmt.Errorf("ask NATS for %s: %w", question, err)
}
