package chserver

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

const (
	barWidth = 30
	megabyte = 1e6
)

// progressBar redraws one line on a terminal. Elsewhere it writes a line for
// each quarter, which keeps a log short.
type progressBar struct {
	out         io.Writer
	terminal    bool
	done, total int64
	shown       int64
}

func newProgressBar(out io.Writer, total int64) *progressBar {
	file, isFile := out.(*os.File)
	_, _ = fmt.Fprintln(out, "Fetching the embedded ClickHouse. This happens once.")
	return &progressBar{out: out, total: total, terminal: isFile && term.IsTerminal(int(file.Fd()))}
}

func (b *progressBar) add(n int) {
	b.done += int64(n)
	stride := int64(megabyte)
	if !b.terminal {
		stride = 50 * megabyte
		if b.total > 0 {
			stride = max(b.total/4, 1)
		}
	}
	if b.done/stride > b.shown {
		b.shown = b.done / stride
		b.draw()
	}
}

func (b *progressBar) draw() {
	line := fmt.Sprintf("%d MB", b.done/megabyte)
	if b.total > 0 {
		line = fmt.Sprintf("%3d%%  %d of %d MB", b.done*100/b.total, b.done/megabyte, b.total/megabyte)
	}
	if !b.terminal {
		_, _ = fmt.Fprintln(b.out, line)
		return
	}
	if b.total > 0 {
		line = fmt.Sprintf("[%-*s] %s", barWidth, strings.Repeat("=", int(b.done*barWidth/b.total)), line)
	}
	_, _ = fmt.Fprint(b.out, "\r", line)
}

func (b *progressBar) finish() {
	if b.terminal {
		b.draw()
		_, _ = fmt.Fprintln(b.out)
	}
}
