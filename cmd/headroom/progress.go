package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

// progress shows how far work has come: as bars on a terminal, and otherwise as a line every few seconds.
// What is written to it appears above the bars.
type progress struct {
	io.Writer
	stderr io.Writer
	bars   *mpb.Progress
	bar    *mpb.Bar
	shown  time.Time
}

func newProgress(ctx context.Context, stderr io.Writer) *progress {
	p := &progress{Writer: stderr, stderr: stderr, shown: time.Now()}
	if file, isFile := stderr.(*os.File); isFile && term.IsTerminal(int(file.Fd())) {
		p.bars = mpb.NewWithContext(ctx, mpb.WithOutput(file), mpb.WithWidth(40))
		p.Writer = p.bars
	}
	return p
}

// track ends the last bar, and starts another.
func (p *progress) track(label string) func(done, total int64) {
	if p.bars == nil {
		return func(done, total int64) {
			if time.Since(p.shown) > 5*time.Second && total > 0 {
				p.shown = time.Now()
				fmt.Fprintf(p, "%s: %d%%\n", printable(label), 100*done/total)
			}
		}
	}
	p.finish()
	bar := p.bars.AddBar(0, mpb.BarRemoveOnComplete(),
		mpb.PrependDecorators(decor.Name(printable(label)+" ")), mpb.AppendDecorators(decor.Percentage()))
	p.bar = bar
	return func(done, total int64) {
		bar.SetTotal(total, false)
		bar.SetCurrent(done)
	}
}

func (p *progress) finish() {
	if p.bar != nil {
		p.bar.SetTotal(-1, true)
	}
}

// close removes the bars. It may be called again, and what is written after it goes straight to standard error.
func (p *progress) close() {
	if p.bars != nil {
		p.finish()
		p.bars.Wait()
		p.bars = nil
		p.Writer = p.stderr
	}
}

func (p *progress) note(message string) { fmt.Fprintln(p, "note:", message) }
