//go:build peers

// These tests need Chromium on the PATH.

package e2e

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/headroom-metering/headroom/e2e/harness"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

// browser is a tab that collects script errors, violations of the content security policy, and dialogs.
type browser struct {
	t          *testing.T
	ctx        context.Context
	mutex      sync.Mutex
	complaints []string
}

func newBrowser(t *testing.T) *browser {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, giveUp := context.WithTimeout(context.WithoutCancel(t.Context()), 2*harness.Timeout)
	ctx, quit := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	b := &browser{t: t, ctx: ctx}
	t.Cleanup(func() {
		if complaints := b.takeComplaints(); len(complaints) > 0 {
			t.Errorf("the browser complained: %q", complaints)
		}
		closeTab()
		quit()
		giveUp()
	})
	b.do(chromedp.EmulateViewport(1280, 900))
	complain(b, chromedp.Events(ctx, runtime.ExceptionThrown), func(e runtime.EventExceptionThrown) string {
		return (&chromedp.ExceptionError{ExceptionDetails: e.ExceptionDetails}).Error()
	})
	complain(b, chromedp.Events(ctx, runtime.ConsoleAPICalled), func(e runtime.EventConsoleAPICalled) string {
		return "console." + string(e.Type)
	})
	complain(b, chromedp.Events(ctx, log.EntryAdded), func(e log.EventEntryAdded) string { return e.Entry.Text })
	complain(b, chromedp.Events(ctx, page.JavascriptDialogOpening), func(e page.EventJavascriptDialogOpening) string {
		return "a dialog: " + e.Message
	})
	return b
}

func complain[E any](b *browser, events iter.Seq2[E, error], describe func(E) string) {
	go func() {
		for event, err := range events {
			if err != nil {
				return
			}
			b.mutex.Lock()
			b.complaints = append(b.complaints, describe(event))
			b.mutex.Unlock()
		}
	}()
}

func (b *browser) takeComplaints() (complaints []string) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	complaints = b.complaints
	b.complaints = nil
	return complaints
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// await waits, across any navigation, until a script's value has a text in it.
func (b *browser) await(script, text string) {
	b.t.Helper()
	harness.Eventually(b.t, func() error {
		got, err := chromedp.Run(b.ctx,
			chromedp.Evaluate[string](`document.readyState == "complete" ? String(`+script+`) : "loading"`))
		if err == nil && !strings.Contains(got, text) {
			err = fmt.Errorf("%s is %q, without %q", script, got, text)
		}
		return err
	})
}

func (b *browser) see(selector, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.querySelector(%q)?.innerText", selector), text)
}

// follow reaches a link by its text, and takes it with the keyboard.
func (b *browser) follow(text string) {
	b.t.Helper()
	b.await(fmt.Sprintf(
		"([...document.links].find(a => a.innerText == %q)?.focus(), document.activeElement.innerText == %[1]q)", text),
		"true")
	b.do(chromedp.KeyEvent(kb.Enter))
}

func TestPeerConsoleShowsABurstLive(t *testing.T) {
	server := harness.Up(t, consoleCatalog)
	b := newBrowser(t)
	level := func(at time.Time, vcpus string) {
		sendRecords(server.Client, usage.Document{
			Time:     at,
			Account:  "acme",
			Resource: "vcpu",
			Cloud:    "aws",
			Quantity: vcpus,
		})
	}
	server.Run("apply", harness.File(t, "catalog.yaml", strings.ReplaceAll(consoleCatalog, ", end: 2024-04-01", "")))
	level(time.Now().Add(-10*time.Minute), "60")

	// Signing in leads on to the page that was asked for.
	b.do(chromedp.Navigate(server.URL+"/console/account?account=acme&range=15m"),
		chromedp.SendKeys(chromedp.ID("token"), server.Token+kb.Enter))
	b.see("#now", "60")
	b.see("#bursts", "No bursts")
	const overageHeight = `document.querySelector("path.overage").getBBox().height`
	// The mark on window would be lost if the page were loaded again.
	b.await(`(window.sameLoad = true, [document.cookie, `+overageHeight+`].join("|"))`, "|0")

	level(time.Now(), "250")
	b.see("#now", "250")
	b.see("#bursts", "1 burst")
	b.see(".firing-now", "burst")
	b.await(`[
		window.sameLoad,
		`+overageHeight+` > 400,
		!!document.querySelector(".pane.over"),
		!!document.querySelector(".mark"),
		document.cookie == "",
	]`, "true,true,true,true,true")

	b.do(chromedp.Focus(chromedp.ID("usage")), chromedp.KeyEvent(kb.Home))
	b.see(".tip", "No usage reported")
	b.do(chromedp.KeyEvent(kb.End))
	b.see(".tip", "Over by\n150")
	b.do(chromedp.KeyEvent(kb.Enter))
	b.await("location.search", "from=")
	b.see("#now", "250")
}

func TestPeerConsoleFollowsALineToItsRecords(t *testing.T) {
	server := billedServer(t, consoleCatalog, "acme", markup)
	b := newBrowser(t)
	b.do(chromedp.Navigate(server.URL + "/console/sign-in#token=" + server.Token))
	b.see("#accounts", markup)
	b.await(fmt.Sprintf("location.href == %q", server.URL+"/console/"), "true")
	b.follow(markup)
	b.see("h1", markup)
	b.do(chromedp.Focus(chromedp.ID("usage")), chromedp.KeyEvent(kb.End))
	b.see(".tip", "cloud-of-"+markup)
	b.follow("Invoices")
	b.follow("Invoice 1")
	b.see("#lines", "35.00")
	b.follow("vcpu-overage")
	b.see("#amount", "25.00")
	b.follow("Records")
	b.see("#behind", "Of one period")
	b.see("#records", "machine-of-"+markup)

	b.do(chromedp.Navigate(server.URL + "/console/sign-in#token=" + server.NewToken("--role", "reader", "--account",
		markup)))
	b.see(".who", markup)
	b.do(chromedp.Navigate(server.URL + "/console/invoice?account=acme&invoice=1"))
	b.see("main", "This token is for another account")
	// The browser logs the 403, which shows that the test would also have seen any other error.
	harness.Eventually(t, func() error {
		complaints := b.takeComplaints()
		if len(complaints) == 0 {
			return errors.New("the refusal was not logged")
		}
		if len(complaints) > 1 || !strings.Contains(complaints[0], "403") {
			t.Errorf("the browser complained: %q", complaints)
		}
		return nil
	})
}

func TestPeerConsoleFitsAPhone(t *testing.T) {
	_, server, operator, _ := startDemo(t, []string{"TMPDIR=" + t.TempDir()})
	b := newBrowser(t)
	b.do(chromedp.EmulateViewport(360, 740), chromedp.Navigate(server+"/console/sign-in#token="+operator))
	b.see("#accounts", "acme")
	for _, address := range []string{
		"", "account?account=acme", "invoices", "invoices?account=acme", "invoice?account=acme",
		"line?account=acme&line=vcpu-overage", "market", "images?account=acme", "work", "alerts", "what-if",
	} {
		b.do(chromedp.Navigate(server + "/console/" + address))
		width := must(chromedp.Run(b.ctx, chromedp.Evaluate[int]("document.documentElement.scrollWidth")))
		if width > 360 {
			t.Errorf("%q is %d pixels wide", address, width)
		}
	}
}
