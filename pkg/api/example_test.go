package api_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/headroom-metering/headroom/pkg/api"
)

func connect() *api.Client {
	client, err := api.New(api.Options{URL: os.Getenv("HEADROOM_URL"), Token: os.Getenv("HEADROOM_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	return client
}

func Example() {
	client, err := api.New(api.Options{URL: "http://127.0.0.1:8080", Token: os.Getenv("HEADROOM_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	draft, err := client.GetInvoice(context.Background(), "acme", api.RunningDraft)
	if errors.Is(err, api.ErrNotFound) {
		fmt.Println("acme has no subscription")
		return
	}
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("so far:", draft.Total, draft.Currency)
}

func ExampleClient_PutAccount() {
	_, err := connect().PutAccount(context.Background(), "acme", api.AccountEntry{
		Plan:      "standard",
		Start:     "2026-03-01",
		Timezone:  "Europe/Berlin",
		Discounts: []api.Discount{{Name: "launch", Percent: "20", Until: "2026-06-01"}},
	}, api.IfAbsent())
	if errors.Is(err, api.ErrStale) {
		fmt.Println("that name is taken")
	} else if err != nil {
		log.Fatal(err)
	}
}

func ExampleClient_PatchAccount() {
	client := connect()
	ctx := context.Background()
	// A list is replaced whole, so read it first, and start over if another writer gets in between.
	for {
		account, err := client.GetAccount(ctx, "acme")
		if err != nil {
			log.Fatal(err)
		}
		var patch api.AccountPatch
		patch.Set.Discounts = account.Entry.Discounts
		patch.Set.Discounts = append(patch.Set.Discounts, api.Discount{Name: "goodwill", Amount: "50"})
		_, err = client.PatchAccount(ctx, "acme", patch, api.IfMatch(account.Revision))
		if !errors.Is(err, api.ErrStale) {
			fmt.Println(err)
			return
		}
	}
}

func ExampleDryRun() {
	upgrade := api.ChangePlanRequest{Plan: "pro", At: api.Now}
	account, err := connect().ChangePlan(context.Background(), "acme", upgrade, api.DryRun())
	if err != nil {
		log.Fatal(err)
	}
	if draft := account.Preview.After; draft != nil && draft.Forecast != nil {
		fmt.Println("this cycle would come to", draft.Forecast.Total, draft.Currency)
	}
}

func ExampleIdempotencyKey() {
	// However often the payment system reports this payment, it is credited once.
	_, err := connect().AddCredit(context.Background(), "acme", api.CreditRequest{Amount: "100"},
		api.IdempotencyKey("payment-1042"))
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleList_All() {
	unpaid := connect().ListInvoices(api.ListInvoicesParams{Status: api.InvoiceStatusIssued})
	for invoice, err := range unpaid.All(context.Background()) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(invoice.Name(), invoice.Due, invoice.Currency)
	}
}

func ExampleEvents_FollowPages() {
	cursor, _ := os.ReadFile("cursor") // there is none at first
	events := connect().ListInvoiceEvents(api.ListInvoiceEventsParams{})
	for page, err := range events.FollowPages(context.Background(), string(cursor)) {
		if err != nil {
			log.Fatal(err)
		}
		for _, event := range page.Items {
			fmt.Println(event.Type, event.Invoice.Name())
		}
		if err := os.WriteFile("cursor", []byte(page.Next), 0o600); err != nil {
			log.Fatal(err)
		}
	}
}

func ExampleClient_ExportInvoice() {
	file, err := connect().ExportInvoice(context.Background(), "acme", "3", api.ExportInvoiceParams{Format: "csv"})
	if err != nil {
		log.Fatal(err)
	}
	defer file.Close()
	if _, err := io.Copy(os.Stdout, file); err != nil {
		fmt.Println(err)
	}
}

func ExamplePath() {
	fmt.Println(api.Path("/v1/accounts/{}/credits", "Müller/EU"))
	// Output: /v1/accounts/M%C3%BCller%2FEU/credits
}
