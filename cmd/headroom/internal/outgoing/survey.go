package outgoing

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/timeline"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/warning"
	"github.com/headroom-metering/headroom/internal/platform/store"
	"github.com/headroom-metering/headroom/pkg/api"
)

const (
	// A sample of this size has 60 or so rows of the first day of a month.
	sampleRecords = 1800
	// maxFirsts is how many files add their first row to it.
	maxFirsts   = 200
	sampleBytes = 3 << 20
	// maxBills and maxFiles are what the server takes.
	maxBills = 1000
	maxFiles = 10_000
	// maxAccounts bounds those that are remembered.
	maxAccounts = 100_000
	// strayMs is how far from its other rows a bill may have dated one, such as the refund of a yearly fee.
	strayMs = 400 * timeline.Day
)

// Survey is what a server must know of some records to compare them with its own.
type Survey struct {
	// Bills are what the rows of clouds' exports cover.
	Bills []api.CloudBill

	paths []string
	bills map[store.CloudBill]bool
	// span holds the times of the bills' rows.
	span     timeline.Span
	files    map[string]bool
	accounts map[string]bool
	// sample is drawn evenly from the records that have an id and are not 0, of which there are population.
	sample     []sampled
	population uint64
	// firsts holds each file's first such record. A file that has grown repeats it, however much it has grown.
	firsts []sampled
	random *rand.Rand
}

type sampled struct {
	usage.Record
	at warning.Place
}

// NewSurvey returns an empty Survey of some files.
func NewSurvey(paths []string) *Survey {
	return &Survey{
		paths:    paths,
		bills:    map[store.CloudBill]bool{},
		files:    map[string]bool{},
		accounts: map[string]bool{},
		random:   rand.New(rand.NewPCG(1, 1)), //nolint:gosec // the same files must be judged the same
	}
}

// Add takes a record, which it may keep. isExport says that it is a row of a cloud's export.
func (s *Survey) Add(record *usage.Record, at warning.Place, isExport bool) error {
	if isExport {
		s.span = s.span.Hull(timeline.Span{Start: record.TimeMs, End: record.TimeMs + 1})
		if len(s.accounts) < maxAccounts {
			s.accounts[record.Account] = true
		}
		if bill := store.BillOf(record); !s.bills[bill] {
			s.bills[bill] = true
			s.Bills = append(s.Bills, api.CloudBill(bill))
		}
	}
	if digest, _ := record.FileRow(); digest != "" && len(s.files) < maxFiles {
		s.files[digest] = true
	}
	if len(s.Bills) > maxBills {
		return fmt.Errorf("%s: the exports cover over %d billing accounts and periods: send fewer at a time",
			s.paths[at.Input], maxBills)
	}
	s.draw(record, at)
	return nil
}

// draw is reservoir sampling.
func (s *Survey) draw(record *usage.Record, at warning.Place) {
	if record.ID == "" || isZero(record.Quantity) {
		return
	}
	s.population++
	if n := len(s.firsts); n < maxFirsts && (n == 0 || s.firsts[n-1].at.Input != at.Input) {
		s.firsts = append(s.firsts, sampled{*record, at})
	} else if len(s.sample) < sampleRecords {
		s.sample = append(s.sample, sampled{*record, at})
	} else if slot := s.random.Uint64N(s.population); slot < sampleRecords {
		s.sample[slot] = sampled{*record, at}
	}
}

func isZero(quantity string) bool {
	value, err := exact.ParseQuantity(quantity)
	return err == nil && value.Sign() == 0
}

// Empty reports whether there is nothing to compare.
func (s *Survey) Empty() bool { return s.population == 0 && len(s.Bills) == 0 }

// Range returns the time in which any version of the bills can have rows.
func (s *Survey) Range() (from, to time.Time) {
	return timeline.Time(max(0, s.span.Start-strayMs)), timeline.Time(min(s.span.End+strayMs, timeline.Forever))
}

// Sample ends the survey, and returns the question for the server.
func (s *Survey) Sample() api.UsageSample {
	if s.sampleSize() > sampleBytes {
		s.random.Shuffle(len(s.sample), func(i, j int) { s.sample[i], s.sample[j] = s.sample[j], s.sample[i] })
	}
	s.sample = slices.Concat(s.firsts, s.sample)
	for s.sampleSize() > sampleBytes {
		s.sample = s.sample[:len(s.sample)/2]
	}
	request := api.UsageSample{Records: []api.Record{}, Files: slices.Sorted(maps.Keys(s.files)), Bills: s.Bills}
	request.From, request.To = s.Range()
	for _, record := range s.sample {
		request.Records = append(request.Records, api.Record(record.Document()))
	}
	return request
}

func (s *Survey) sampleSize() int {
	var batch []byte
	for i := range s.sample {
		batch = usage.AppendBatch(batch, &s.sample[i].Record)
	}
	return len(batch)
}
