package files

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/jsonscan"
)

// maxSeriesBytes bounds one series of an answer. Prometheus allows it 11,000 samples, which take under 1 MiB.
const maxSeriesBytes = 64 << 20

// The columns of a sample. Its labels follow.
var sampleHeaders = []string{"timestamp", "value"}

// replicaLabels tell apart copies of one series, which must replace each other rather than add up.
var replicaLabels = []string{"prometheus_replica", "__replica__"}

// queryAnswer matches the start of an answer of Prometheus's query API, or of its list of series alone.
var queryAnswer = regexp.MustCompile(`^\s*(?:\{[^\[]*?"(?:resultType|errorType)"\s*:|` +
	`(?:\{[^\[]*?"result"\s*:\s*)?\[\s*\{\s*(?:"metric"\s*:\s*\{|"values"\s*:\s*\[\s*\[))`)

// isQueryAnswer leaves alone any JSON whose first record is usage as it stands.
func isQueryAnswer(t *text, m *mapping) bool {
	if !queryAnswer.Match(t.head[:min(len(t.head), sniffBytes)]) {
		return false
	}
	usable := false
	_ = walkJSON(t, m, func(raw *rawRow) error {
		usable = raw.err == nil && raw.layout.fits() && !slices.Contains(raw.layout.headers, "values")
		return errStop
	})
	return !usable
}

// answerReader streams an answer, and holds one series at a time. jsonscan would need all of it in memory.
type answerReader struct {
	mapping *mapping
	budget  *io.LimitedReader
	decoder *json.Decoder
	yield   func(*rawRow) error
	raw     rawRow
	// warnings are Prometheus's own, such as that the answer is partial.
	warnings []string
	// answered is set once a result has been seen.
	answered bool
}

func openQueryAnswer(t *text, m *mapping) *document {
	d := &document{}
	d.walk = requireColumns(func(yield func(*rawRow) error) error {
		source, err := t.open()
		if err != nil {
			return err
		}
		r := answerReader{mapping: m, budget: &io.LimitedReader{R: source}, yield: yield}
		r.decoder = json.NewDecoder(r.budget)
		err = r.readAll()
		d.warnings = r.warnings
		return err
	})
	return d
}

// readAll reads one answer, or several after one another.
func (r *answerReader) readAll() error {
	for {
		r.budget.N = maxSeriesBytes
		opening, err := r.decoder.Token()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return r.broken(err)
		}
		r.answered = false
		if err := r.readValue(opening, 0); err != nil {
			return err
		}
		if !r.answered {
			return errors.New("the Prometheus answer has no result")
		}
	}
}

func (r *answerReader) broken(err error) error {
	if r.budget.N <= 0 {
		return fmt.Errorf("a series is longer than the limit of %d MiB", maxSeriesBytes>>20)
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("the Prometheus answer is damaged or cut short: %w", err)
}

// readValue reads the list of series, or an object around it, whose opening bracket has been read.
func (r *answerReader) readValue(opening json.Token, depth int) error {
	if opening != json.Delim('[') && opening != json.Delim('{') || depth > 2 {
		return errors.New("the Prometheus answer is not a list of series; save that of query_range")
	}
	r.answered = r.answered || opening == json.Delim('[')
	for r.decoder.More() {
		r.budget.N = maxSeriesBytes
		var err error
		if opening == json.Delim('[') {
			err = r.readSeries()
		} else {
			err = r.readMember(depth)
		}
		if err != nil {
			return err
		}
	}
	if _, err := r.decoder.Token(); err != nil {
		return r.broken(err)
	}
	return nil
}

func (r *answerReader) readMember(depth int) error {
	name, err := r.decoder.Token()
	if err != nil {
		return r.broken(err)
	}
	if name == "data" || name == "result" {
		opening, err := r.decoder.Token()
		if err != nil {
			return r.broken(err)
		}
		return r.readValue(opening, depth+1)
	}
	var value json.RawMessage
	if err := r.decoder.Decode(&value); err != nil {
		return r.broken(err)
	}
	if name == "error" {
		return fmt.Errorf("the query failed, and Prometheus answered %.200s", value)
	}
	if name == "warnings" && len(r.warnings) == 0 && len(value) > len("null") {
		r.warnings = append(r.warnings, fmt.Sprintf("Prometheus warned %.200s", value))
	}
	return nil
}

func (r *answerReader) readSeries() error {
	var written json.RawMessage
	if err := r.decoder.Decode(&written); err != nil {
		return r.broken(err)
	}
	var labels, samples string
	err := jsonscan.Members(string(written), func(name string, value jsonscan.Value) error {
		switch name {
		case "metric":
			labels = value.Text
		case "values":
			samples = value.Text
		case "value":
			samples = "[" + value.Text + "]"
		case "histograms", "histogram":
			return errors.New("it is a histogram; query its sum or its count")
		}
		return nil
	})
	if err == nil && (labels == "" || samples == "") {
		err = errors.New(`it lacks "metric" or "values"`)
	}
	if err == nil {
		err = r.bindSeries(labels)
	}
	if err != nil {
		return errorAt(r.raw.line+1, "a series can't be read: %w", err)
	}
	return jsonscan.Elements(samples, r.readSample)
}

func (r *answerReader) bindSeries(labels string) error {
	headers := slices.Clone(sampleHeaders)
	cells := make([]cell, len(headers))
	err := jsonscan.Members(labels, func(name string, value jsonscan.Value) error {
		if len(headers) == MaxColumns {
			return errTooWide
		}
		if slices.Contains(sampleHeaders, normalize(name)) {
			name = "label_" + name
		}
		headers = append(headers, name)
		cells = append(cells, cellOf(value))
		return nil
	})
	if err != nil {
		return err
	}
	l := r.mapping.newLayout(headers)
	l.bindFlags(r.mapping)
	l.bindLabels(cells)
	l.finish(r.mapping)
	if l.repeated != "" {
		return l.repeatedError()
	}
	r.raw.layout = l
	r.raw.cells = cells
	return nil
}

func (r *answerReader) readSample(sample jsonscan.Value) error {
	r.raw.line++
	r.raw.place = r.raw.line
	parts := 0
	r.raw.err = jsonscan.Elements(sample.Text, func(part jsonscan.Value) error {
		if parts < len(sampleHeaders) {
			r.raw.cells[parts] = cellOf(part)
		}
		parts++
		return nil
	})
	if r.raw.err != nil || parts != len(sampleHeaders) {
		r.raw.err = fmt.Errorf("the sample %.40q is not a time and a value", sample.Text)
	}
	return r.yield(&r.raw)
}

// bindLabels binds a series' labels as columns, but for those whose names mean something else here:
// cAdvisor's label id, for one, would make all samples one record.
func (l *layout) bindLabels(cells []cell) {
	l.supply(fieldTime, columnSource(0))
	l.supply(fieldQuantity, columnSource(1))
	l.used[0] = true
	l.used[1] = true
	for column, name := range l.normalized {
		switch f, isField := fieldNamed(name); {
		case l.used[column], !isField && name != "attributes":
		case f != fieldAccount && f != fieldResource && f != fieldCloud && f != fieldUser && f != fieldUnit:
			l.attributes = append(l.attributes, attributeSource{name: "label_" + name, from: columnSource(column)})
			l.used[column] = true
		}
	}
	l.bindByName()
	if len(l.measures) == 0 {
		l.supply(fieldResource, l.take("__name__"))
	}
	l.supply(fieldInstance, fixedSource(l.seriesName(cells)))
}

// seriesName spells the labels that no other field of the series has. Without them, two
// pods of one account would be one series, and each would replace the other's samples.
func (l *layout) seriesName(cells []cell) string {
	var taken []int
	for _, f := range [...]field{fieldAccount, fieldResource, fieldCloud, fieldUser} {
		taken = append(taken, l.fields[f].columns...)
	}
	var labels []string
	for column := len(sampleHeaders); column < len(cells); column++ {
		name := l.headers[column]
		if !slices.Contains(taken, column) && !slices.Contains(replicaLabels, name) && cells[column].text != "" {
			labels = append(labels, name+"="+escapeLabel(cells[column].text))
		}
	}
	slices.SortFunc(labels, cmp.Compare)
	name := strings.Join(labels, ",")
	if len(labels) == 1 {
		name = strings.TrimPrefix(name, "instance=")
	}
	if len(name) > usage.MaxNameBytes {
		return fmt.Sprintf("%.200s…%x", name, sha256.Sum256([]byte(name)))
	}
	return name
}

var escapeLabel = strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace
