package collect

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

const (
	maxLineBytes = 1 << 20
	// maxPartBytes bounds the labels in a default instance. Longer ones are replaced by their hash.
	maxPartBytes = 200
)

func (c *Config) scrape(ctx context.Context, yield func(*sample) error) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, c.URL, nil)
	if err != nil {
		return errors.New("url is not a URL")
	}
	request.Header.Set("Accept", "text/plain;version=0.0.4")
	if c.BearerFile != "" {
		token, err := os.ReadFile(c.BearerFile)
		if err != nil {
			return err
		}
		request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	}
	response, err := http.DefaultClient.Do(request)
	if cause, wrapped := errors.AsType[*url.Error](err); wrapped {
		err = cause.Err
	}
	if err == nil {
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			err = errors.New("answered " + response.Status)
		} else {
			err = readExposition(response.Body, c.wants, yield)
		}
	}
	if err != nil {
		return fmt.Errorf("%s: %w", request.URL.Redacted(), err)
	}
	return nil
}

// readExposition reads the wanted metrics of Prometheus's text format. The
// reference parser would hold the whole page, and make floats of its numbers.
func readExposition(body io.Reader, wanted func(metric string) bool, yield func(*sample) error) error {
	lines := bufio.NewScanner(body)
	lines.Buffer(nil, maxLineBytes)
	var s sample
	for number := 1; lines.Scan(); number++ {
		line := bytes.TrimSpace(lines.Bytes())
		if len(line) == 0 || line[0] == '#' {
			continue
		}
		if line[0] == '<' {
			return fmt.Errorf("line %d is markup, not a metric", number)
		}
		end := bytes.IndexAny(line, "{ \t")
		if end < 0 {
			return fmt.Errorf("line %d: the value is missing", number)
		}
		if s.metric != string(line[:end]) {
			s.metric = string(line[:end])
		}
		if !wanted(s.metric) {
			continue
		}
		known, err := s.parse(string(line[end:]))
		if known && err == nil {
			err = yield(&s)
		}
		if err != nil {
			// A truncated response ends in a malformed line. Report the read error, which is the real cause.
			return cmp.Or(lines.Err(), fmt.Errorf("line %d: %w", number, err))
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("read the metrics: %w", err)
	}
	return nil
}

// parse reads the labels and value that follow a metric's name. known is false if the value is NaN.
func (s *sample) parse(text string) (known bool, err error) {
	s.labels = s.labels[:0]
	if rest, labelled := strings.CutPrefix(trim(text), "{"); labelled {
		text, err = s.parseLabels(rest)
		if err != nil {
			return false, err
		}
	}
	slices.SortFunc(s.labels, func(a, b label) int { return cmp.Compare(a.Name, b.Name) })
	part := make([]byte, 0, maxPartBytes)
	for _, l := range s.labels {
		part = append(append(append(append(part, ','), l.Name...), '='), l.Value...)
	}
	s.part = string(part[min(1, len(part)):])
	if len(part) > maxPartBytes {
		s.part = fmt.Sprintf("%.16x", sha256.Sum256([]byte(s.part)))
	}
	value := trim(text)
	if end := strings.IndexAny(value, " \t"); end >= 0 {
		value = value[:end]
	}
	if strings.EqualFold(value, "NaN") {
		return false, nil
	}
	s.value, err = exact.ParseQuantity(value)
	return true, err
}

func trim(text string) string { return strings.TrimLeft(text, " \t") }

var unescape = strings.NewReplacer(`\\`, `\`, `\"`, `"`, `\n`, "\n")

// parseLabels reads up to the closing brace, and returns what follows it.
func (s *sample) parseLabels(text string) (string, error) {
	for {
		if rest, closed := strings.CutPrefix(trim(text), "}"); closed {
			return rest, nil
		}
		name, rest, _ := strings.Cut(text, "=")
		rest, quoted := strings.CutPrefix(trim(rest), `"`)
		end := 0
		for ; end < len(rest) && rest[end] != '"'; end++ {
			if rest[end] == '\\' {
				end++
			}
		}
		if !quoted || end >= len(rest) {
			return "", fmt.Errorf(`%.40q is not NAME="VALUE"`, text)
		}
		value := rest[:end]
		if strings.Contains(value, `\`) {
			value = unescape.Replace(value)
		}
		s.labels = append(s.labels, label{Name: strings.Trim(name, " \t\""), Value: value})
		text = strings.TrimPrefix(trim(rest[end+1:]), ",")
	}
}
