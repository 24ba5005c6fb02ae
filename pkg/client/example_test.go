package client_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/headroom-metering/headroom/pkg/client"
	"github.com/headroom-metering/headroom/pkg/headroomv1"
)

func Example() {
	// This stands where `headroom up` would.
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprint(w, `{"accepted": 1, "rejected": [{"index": 1, "reason": "unknown resource"}]}`)
	}))

	sender, err := client.New(client.Options{
		URL:       server.URL,
		Token:     "the server's token",
		OnRefused: func(r client.Refusal) { fmt.Printf("%s: %s\n", r.Record.GetResource(), r.Reason) },
	})
	if err != nil {
		log.Fatal(err)
	}
	ctx := context.Background()
	for _, resource := range []string{"egress", "egres"} {
		record := &headroomv1.UsageRecord{
			Time:     timestamppb.Now(),
			Account:  "acme",
			Cloud:    "aws",
			Resource: resource,
			Quantity: "1.5",
			Id:       "download-17",
		}
		if err := sender.Send(ctx, record); err != nil {
			log.Fatal(err)
		}
	}
	if err := sender.Close(ctx); err != nil {
		log.Fatal(err)
	}
	fmt.Println("on disk:", sender.Stats().Accepted)
	server.Close()
	// Output:
	// egres: unknown resource
	// on disk: 1
}
