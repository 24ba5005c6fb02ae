package files

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/text/encoding"

	"github.com/headroom-metering/headroom/internal/core/codepage"
)

const (
	sniffBytes = 4096
	// digestBytes makes it vanishingly unlikely that two files ever share ids.
	digestBytes = 12
)

// How much of the progress bar, in tenths, is filled at the end of each pass.
const (
	digestDone    = 1
	detectDone    = 4
	interpretDone = 10
)

// ReadFile yields the rows of a file, in order. The path "-" is standard input, and Expand
// gives the paths of a directory's files and of an archive's members.
//
// An error from yield or from ctx is returned as it is. A fault of the whole
// file is an *Error, and comes before the first row.
func ReadFile(ctx context.Context, path string, options Options, yield func(Row) error) error {
	s, err := options.settings(path)
	if err != nil {
		return err
	}
	r := fileReader{path: path, options: options, settings: s}
	var stopped error
	err = r.read(ctx, func(row Row) error {
		stopped = yield(row)
		return stopped
	})
	switch {
	case err == nil || stopped != nil:
		return stopped
	case ctx.Err() != nil:
		return ctx.Err()
	}
	if placed, ok := errors.AsType[*Error](err); ok {
		return &Error{Path: path, Line: placed.Line, Err: placed.Err}
	}
	return &Error{Path: path, Err: err}
}

type fileReader struct {
	path     string
	options  Options
	settings *settings
	file     *file
	// size is that of the file as it was given, and shown is the progress so far.
	size, shown int64
}

func (r *fileReader) read(ctx context.Context, yield func(Row) error) (err error) {
	r.file, err = openFile(ctx, r.path)
	if err != nil {
		return err
	}
	defer func() { _ = r.file.handle.Close() }()
	r.size = r.file.size

	rows, digest, err := r.open(ctx)
	if err != nil {
		return err
	}
	seen := styleDetector{regional: rows.regional}
	r.startPass(ctx, digestDone, detectDone)
	in := interpreter{digest: digest, part: rows.part, yield: yield, census: census{basis: r.settings.mapping.basis}}
	caveat := ""
	err = rows.walk(func(raw *rawRow) error {
		if raw.err == nil {
			caveat = cmp.Or(caveat, raw.layout.caveat)
		}
		return cmp.Or(seen.observe(raw), in.census.observe(raw))
	})
	if err != nil {
		return err
	}
	notices, err := in.census.conclude()
	if err != nil {
		return err
	}
	in.style, err = seen.resolve(r.settings.style)
	if err != nil {
		return err
	}
	r.notify(slices.Concat(notices, rows.warnings, []string{caveat, seen.assumed})...)
	r.startPass(ctx, detectDone, interpretDone)
	if err := rows.walk(in.interpret); err != nil {
		return err
	}
	for _, remark := range in.remarks {
		r.notify(fmt.Sprintf("rows with %s (%d, the first on line %d)", remark.text, remark.count, remark.line))
	}
	if in.count == 0 {
		r.notify("it holds no usage")
	}
	r.show(r.size)
	return nil
}

// notify passes on the messages that are not empty.
func (r *fileReader) notify(messages ...string) {
	for _, message := range messages {
		if message != "" && r.options.Notice != nil {
			r.options.Notice(r.path + ": " + message)
		}
	}
}

func (r *fileReader) startPass(ctx context.Context, from, to int64) {
	r.file.check = func(position int64) error {
		thousandths := min(position, r.file.size) * 1000 / max(r.file.size, 1)
		r.show(r.size * (from*1000 + (to-from)*thousandths) / (interpretDone * 1000))
		return ctx.Err()
	}
}

func (r *fileReader) show(done int64) {
	if done > r.shown && r.options.Progress != nil {
		r.shown = done
		r.options.Progress(done, r.size)
	}
}

// open makes the first pass, and finds the format and the header.
func (r *fileReader) open(ctx context.Context) (rows *document, digest string, err error) {
	r.startPass(ctx, 0, digestDone)
	content, err := r.file.content()
	if err != nil {
		return nil, "", err
	}
	head, err := io.ReadAll(io.LimitReader(content, sniffBytes))
	if err != nil {
		return nil, "", err
	}
	kind, err := sniff(head)
	if err != nil {
		return nil, "", err
	}
	hash := sha256.New()
	words := new(codepage.Detector)
	from := markedEncoding(head)
	if from == nil {
		from = r.settings.encoding
	}
	sink := io.Writer(hash)
	if kind == formatText && from == nil {
		sink = io.MultiWriter(hash, words)
	}
	_, _ = sink.Write(head)
	if _, err := io.Copy(sink, content); err != nil {
		return nil, "", err
	}
	if kind == formatText {
		rows, err = r.openText(from, words)
	} else {
		rows, err = r.openBinary(ctx, kind)
	}
	return rows, base64.RawURLEncoding.EncodeToString(hash.Sum(nil)[:digestBytes]), err
}

// decode returns the file as text. If no encoding is known, words says which it is.
func (r *fileReader) decode(from encoding.Encoding, words *codepage.Detector) (_ *text, err error) {
	if from == nil {
		from, err = detectedEncoding(words)
		if err != nil {
			return nil, err
		}
		if from != nil && r.options.Notice != nil {
			sample, _ := from.NewDecoder().String(words.Example().Text)
			r.options.Notice(
				fmt.Sprintf("%s:%d: read as Windows-1252, which gives %q; if that is wrong, use --encoding",
					r.path, words.Example().Line, sample),
			)
		}
	}
	return newText(r.file.content, from)
}

func (r *fileReader) openText(from encoding.Encoding, words *codepage.Detector) (*document, error) {
	t, err := r.decode(from, words)
	if err != nil {
		return nil, err
	}
	if r.settings.delimiter == 0 && isJSON(t.head) {
		if isQueryAnswer(t, &r.settings.mapping) {
			return openQueryAnswer(t, &r.settings.mapping), nil
		}
		return openJSON(t, &r.settings.mapping), nil
	}
	return openDelimited(t, r.settings)
}

// openBinary opens a workbook or a Parquet file. Both need random access, so a gzipped one is unpacked to disk first.
func (r *fileReader) openBinary(ctx context.Context, kind format) (*document, error) {
	if r.file.gzipped {
		content, err := r.file.content()
		if err != nil {
			return nil, err
		}
		r.file.check = func(int64) error { return ctx.Err() }
		plain, err := spool(ctx, content)
		if err != nil {
			return nil, err
		}
		_ = r.file.handle.Close()
		r.file = plain
	}
	if kind == formatWorkbook {
		return openWorkbook(r.file, r.file.size, r.settings)
	}
	return openParquet(r.file, r.file.size, &r.settings.mapping)
}
