// Command subscription takes a customer through four months: they sign up, upgrade, cancel and come back.
// It then closes those months, and checks the invoices.
//
//	headroom up --catalog examples/subscription/catalog.yaml &
//	HEADROOM_TOKEN=$(cat headroom-data/token) go run ./examples/subscription
//
// The months are in the past, so that there are invoices at once. A live program passes api.Now or api.CycleEnd.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/pkg/api"
)

type customer struct {
	client *api.Client
	name   string
}

func main() {
	name := flag.String("account", "acme", "the new account's name")
	flag.Parse()
	if err := run(*name); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(name string) error {
	client, err := api.New(api.Options{
		URL:   cmp.Or(os.Getenv("HEADROOM_URL"), "http://127.0.0.1:8080"),
		Token: os.Getenv("HEADROOM_TOKEN"),
	})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	c := customer{client, name}
	for _, step := range []func(context.Context) error{c.signUp, c.use, c.upgrade, c.cancel, c.comeBack, c.bill} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c customer) signUp(ctx context.Context) error {
	_, err := c.client.PutAccount(ctx, c.name, api.AccountEntry{
		Plan:      "starter",
		Start:     "2025-03-01",
		Tax:       "10",
		Discounts: []api.Discount{{Name: "first month", Percent: "50", Until: "2025-04-01"}},
		Billing:   api.Billing{Name: "Acme, Inc.", Email: "ap@acme.example"},
	}, api.IfAbsent())
	return err
}

func (c customer) use(ctx context.Context) error {
	calls := func(month time.Month, quantity string) api.Record {
		at := time.Date(2025, month, 20, 12, 0, 0, 0, time.UTC)
		return api.Record{ID: month.String(), Time: at, Account: c.name, Resource: "calls", Quantity: quantity}
	}
	records := []api.Record{calls(time.March, "1000"), calls(time.April, "2000"), calls(time.May, "500")}
	receipt, err := c.client.SendUsage(ctx, records, api.SendUsageParams{Backfill: true})
	if err == nil && len(receipt.Rejected) > 0 {
		return fmt.Errorf("a record was refused: %s", receipt.Rejected[0].Reason)
	}
	return err
}

// upgrade shows the customer the price first. IfMatch makes sure that they get what they were shown.
func (c customer) upgrade(ctx context.Context) error {
	account, err := c.client.GetAccount(ctx, c.name)
	if err != nil {
		return err
	}
	request := api.ChangePlanRequest{Plan: "pro", At: "2025-04-16"}
	tried, err := c.client.ChangePlan(ctx, c.name, request, api.DryRun())
	if err != nil {
		return err
	}
	fmt.Printf("With the upgrade, a month comes to %s USD and not %s.\n",
		tried.Preview.After.Forecast.Total, tried.Preview.Before.Forecast.Total)
	_, err = c.client.ChangePlan(ctx, c.name, request, api.IfMatch(account.Revision))
	return err
}

func (c customer) cancel(ctx context.Context) error {
	_, err := c.client.CancelSubscription(ctx, c.name, api.CancelRequest{At: "2025-05-01"})
	return err
}

// comeBack resumes with a prepayment. Its key is the payment's name, so a second report of it would add nothing.
func (c customer) comeBack(ctx context.Context) error {
	if _, err := c.client.ResumeSubscription(ctx, c.name, api.ResumeRequest{At: "2025-06-16"}); err != nil {
		return err
	}
	_, err := c.client.AddCredit(ctx, c.name, api.CreditRequest{Amount: "20", From: "2025-06-16"},
		api.IdempotencyKey("first payment of "+c.name))
	return err
}

func (c customer) bill(ctx context.Context) error {
	if _, err := c.client.CloseInvoices(ctx, api.CloseRequest{Account: c.name, Through: "2025-07-01"}); err != nil {
		return err
	}
	var got []string
	issued := c.client.ListInvoices(api.ListInvoicesParams{Account: c.name, Status: api.InvoiceStatusIssued})
	for invoice, err := range issued.All(ctx) {
		if err != nil {
			return err
		}
		line := fmt.Sprintf("%s: total %s, due %s", invoice.Start.Month(), invoice.Total, invoice.Due)
		fmt.Println(line)
		got = append(got, line)
	}
	// Each has 10% tax. May is wholly paused, so it has no invoice and its calls are unbilled.
	want := []string{
		"March: total 22.00, due 22.00", // half off a fee of 30 and 1,000 calls at 0.01
		"April: total 77.00, due 77.00", // half of each plan's fee, and 2,000 calls at 0.005
		"June: total 49.50, due 29.50",  // half of a fee of 90, less the credit
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("the invoices should be %q", want)
	}
	fmt.Println("The totals are right.")
	return nil
}
