package review

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// UsageSample is some of the records that are about to be sent.
type UsageSample struct {
	Records []usage.Document `json:"records" maxItems:"2000"`
	// Files and Bills are those of all the records, not only of the sample.
	Files []string          `json:"files,omitempty" maxItems:"10000" doc:"The digests that start the ids of the files' amounts"`
	Bills []store.CloudBill `json:"bills,omitempty" maxItems:"1000" doc:"What the files cover, if they are a cloud's export"`
	From  time.Time         `json:"from,omitzero" doc:"With to, bounds the search for the bills' records"`
	To    time.Time         `json:"to,omitzero"`
}

// UsageComparison says how a sample would meet what is stored.
type UsageComparison struct {
	Known     []int         `json:"known" doc:"The indexes of the records that are stored already, and would change nothing"`
	Conflicts []int         `json:"conflicts" doc:"Those that would be dropped, because their id is stored with another quantity"`
	Repeats   []RepeatedRow `json:"repeats"`
	// Files counts what is in effect for the bills, and in the files that are repeated.
	Files []store.FileCount `json:"files" doc:"The records in effect for the bills, by file, without those of 0"`
}

// RepeatedRow is a row that is stored under another id, and would count again.
type RepeatedRow struct {
	Index int    `json:"index"`
	File  string `json:"file" doc:"The digest of the file that it was stored from. Empty if it had an id of its own."`
}

// Compare waits for the meters, and then compares a sample with the stored records. It passes over any record that
// would be refused. A cloud, unless empty, is the only one that the caller may know about.
func (r *Reviewer) Compare(ctx context.Context, sample UsageSample, cloud string) (UsageComparison, error) {
	result := UsageComparison{Known: []int{}, Conflicts: []int{}, Repeats: []RepeatedRow{}, Files: []store.FileCount{}}
	if _, err := r.Usage.WaitAll(ctx); err != nil {
		return result, err
	}
	if err := r.enter(ctx); err != nil {
		return result, err
	}
	defer r.leave()
	fresh, err := r.compareIDs(ctx, r.probes(sample, cloud), &result)
	if err != nil {
		return result, fmt.Errorf("look up the ids: %w", err)
	}
	if err := r.compareRows(ctx, fresh, sample.Files, cloud, &result); err != nil {
		return result, fmt.Errorf("look for the rows: %w", err)
	}
	bills := slices.DeleteFunc(slices.Clone(sample.Bills), func(bill store.CloudBill) bool {
		return cloud != "" && bill.Cloud != cloud
	})
	if len(bills) == 0 {
		return result, nil
	}
	filter := store.RecordFilter{Bills: bills, FromMs: max(0, sample.From.UnixMilli()),
		ToMs: max(0, sample.To.UnixMilli())}
	for _, repeat := range result.Repeats {
		if repeat.File != "" && !slices.Contains(filter.Files, repeat.File) {
			filter.Files = append(filter.Files, repeat.File)
		}
	}
	counts, err := r.Store.CountByFile(ctx, filter)
	if err != nil {
		return result, fmt.Errorf("count the bills' records: %w", err)
	}
	result.Files = append(result.Files, counts...)
	return result, nil
}

// probe is a checked record of a sample, with its quantity in its resource's unit.
type probe struct {
	usage.Record
	index    int
	checksum store.Checksum
}

func (r *Reviewer) probes(sample UsageSample, cloud string) []probe {
	checker := usage.Checker{Catalog: r.Terms.Current().Catalog}
	var probes []probe
	for i := range sample.Records {
		record := sample.Records[i].Record()
		if record.Cloud == "" {
			record.Cloud = cloud
		}
		value, err := checker.Check(&record)
		if err != nil || record.ID == "" || cloud != "" && record.Cloud != cloud {
			continue
		}
		record.Quantity = value.String()
		probes = append(probes, probe{record, i, store.ChecksumOf(value)})
	}
	return probes
}

// compareIDs returns the probes whose ids are new. It decides as the meter will.
func (r *Reviewer) compareIDs(ctx context.Context, probes []probe, result *UsageComparison) ([]probe, error) {
	var digests []usage.Digest
	var old []*usage.Record
	for i := range probes {
		digests = append(digests, probes[i].Digest())
		if probes[i].TimeMs < r.Terms.Current().IDHorizonMs {
			old = append(old, &probes[i].Record)
		}
	}
	stored := map[usage.Digest][]store.Checksum{}
	note := func(id store.SeenID) { stored[id.Digest] = append(stored[id.Digest], id.Checksum) }
	if err := r.Store.FindIDs(ctx, digests, note); err != nil {
		return nil, err
	}
	if err := r.Store.FindRecords(ctx, old, note); err != nil {
		return nil, err
	}
	var fresh []probe
	for i, p := range probes {
		checksums := stored[digests[i]]
		switch {
		case len(checksums) == 0:
			fresh = append(fresh, p)
		case slices.Contains(checksums, p.checksum) || slices.Contains(checksums, store.UnknownChecksum):
			result.Known = append(result.Known, p.index)
		default:
			result.Conflicts = append(result.Conflicts, p.index)
		}
	}
	return fresh, nil
}

// compareRows finds the probes that have their id from their file, and that another file has brought.
func (r *Reviewer) compareRows(
	ctx context.Context, probes []probe, ownFiles []string, cloud string, result *UsageComparison,
) error {
	probes = slices.DeleteFunc(probes, func(p probe) bool {
		digest, _ := p.FileRow()
		return digest == ""
	})
	like := make([]usage.Record, len(probes))
	for i, p := range probes {
		like[i] = p.Record
	}
	similar, err := r.Store.FindSimilar(ctx, like)
	type moment struct {
		account, resource string
		timeMs            int64
	}
	candidates := map[moment][]usage.Record{}
	for _, stored := range similar {
		if record := stored.Record(); cloud == "" || record.Cloud == cloud {
			at := moment{record.Account, record.Resource, record.TimeMs}
			candidates[at] = append(candidates[at], record)
		}
	}
	for _, p := range probes {
		for _, stored := range candidates[moment{p.Account, p.Resource, p.TimeMs}] {
			if repeats(&p.Record, &stored, ownFiles) {
				digest, _ := stored.FileRow()
				result.Repeats = append(result.Repeats, RepeatedRow{p.index, digest})
				break
			}
		}
	}
	return err
}

// repeats reports whether a row is a stored record of the same account, resource and time again.
func repeats(row, stored *usage.Record, ownFiles []string) bool {
	isExport := row.Field(usage.BillingPeriodAttribute) != ""
	digest, line := row.FileRow()
	storedDigest, storedLine := stored.FileRow()
	sameQuantity := row.Quantity == stored.Quantity
	if slices.Contains(ownFiles, storedDigest) {
		// Other flags give a file's rows other ids. That is a way to read further columns, but a bill has one cost.
		return isExport && sameQuantity && digest == storedDigest && line == storedLine
	}
	for _, attribute := range stored.Attributes {
		if value := row.Field(attribute.Name); value != attribute.Value && value != "" {
			return false
		}
	}
	sameSeries := row.Cloud == stored.Cloud && row.User == stored.User && row.Instance == stored.Instance
	if !isExport {
		return sameSeries && sameQuantity
	}
	// A cloud may have changed the row's cost. An export that was read by flags may have no cloud or instance.
	unnamed := (stored.Cloud == "" || row.Cloud == "") &&
		(stored.Instance == "" || row.Instance == "" || stored.Instance == row.Instance)
	return sameSeries && (sameQuantity || row.Instance != "") || unnamed && sameQuantity
}
