package outgoing

import (
	"fmt"
	"maps"
	"slices"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/metering/warning"
	"github.com/headroom-metering/headroom/pkg/api"
)

// scale estimates how many records some of the sample stand for.
func (s *Survey) scale(sampled int) uint64 {
	return uint64(sampled) * s.population / uint64(max(1, len(s.sample)))
}

func (s *Survey) describe(index int) string {
	record := &s.sample[index]
	return fmt.Sprintf("%s:%d: %s", s.paths[record.at.Input], record.at.Line, warning.Describe(&record.Record))
}

// Judge returns the warnings for adding the records to what is stored. It refuses an export that repeats half or
// more of an earlier one, or of which half or more is a repeat.
func (s *Survey) Judge(compared api.UsageComparison) ([]warning.Warning, error) {
	var repeated []int
	repeatedOfBills := 0
	for _, repeat := range compared.Repeats {
		repeated = append(repeated, repeat.Index)
		if s.sample[repeat.Index].Field(usage.BillingPeriodAttribute) != "" {
			repeatedOfBills++
		}
	}
	earlier := s.countEarlier(compared)
	if len(s.Bills) > 0 && repeatedOfBills > 0 && 2*s.scale(repeatedOfBills) >= min(earlier, s.population) {
		return nil, fmt.Errorf("this export repeats the bulk of an earlier one, whose cost would count twice. "+
			"For example %s is stored already. Send all its parts with --replace, and they replace what is stored "+
			"for their cloud, billing account and billing period", s.describe(repeated[0]))
	}
	warnings := s.warn(compared.Conflicts, func(record *sampled, example string) warning.Warning {
		return warning.ForRepeatedIDs(record.Resource,
			fmt.Sprintf("%s has the id %q of a stored record", example, record.ID))
	})
	warnings = append(warnings, s.warn(repeated, func(record *sampled, example string) warning.Warning {
		return warning.ForRepeatedRows(record.Resource, example+" was sent in another file before")
	})...)
	// Oracle's reports follow one another, where the other clouds rewrite theirs.
	rewritten := slices.ContainsFunc(s.Bills, func(bill api.CloudBill) bool { return bill.Cloud != "oracle" })
	if rewritten && earlier > 0 && len(compared.Known) < len(s.sample) {
		warnings = append(warnings, warning.Warning{
			Kind:    warning.AddsToExport,
			Problem: "records that other files have stored for the same bills, and that these files add to",
			Count:   earlier,
			Example: "the files cover " + DescribeBills(s.Bills),
			Advice:  "if the cloud has rewritten the export, send all its parts with --replace",
		})
	}
	return warnings, nil
}

// countEarlier counts the bills' records that came from other files than these.
func (s *Survey) countEarlier(compared api.UsageComparison) (records uint64) {
	for _, file := range compared.Files {
		if !s.files[file.Digest] {
			records += file.Records
		}
	}
	return records
}

// warn returns a warning for each resource among some of the sample.
func (s *Survey) warn(indexes []int, start func(first *sampled, example string) warning.Warning) []warning.Warning {
	byResource := map[string][]int{}
	for _, index := range indexes {
		resource := s.sample[index].Resource
		byResource[resource] = append(byResource[resource], index)
	}
	var warnings []warning.Warning
	for _, resource := range slices.Sorted(maps.Keys(byResource)) {
		own := byResource[resource]
		w := start(&s.sample[own[0]], s.describe(own[0]))
		w.Count = s.scale(len(own))
		w.Estimated = uint64(len(s.sample)) < s.population
		warnings = append(warnings, w)
	}
	return warnings
}

// Superseded returns the digests of the files whose records these replace, even if they name no bill: the same files
// under other flags, and those of which half or more is repeated.
func (s *Survey) Superseded(compared api.UsageComparison) ([]string, error) {
	repeats := map[string]int{}
	for _, repeat := range compared.Repeats {
		if !slices.ContainsFunc(compared.Files, func(f api.FileCount) bool { return f.Digest == repeat.File }) {
			return nil, fmt.Errorf("%s is stored already, but not as a row of this bill, so --replace can't withdraw "+
				"it: give the flags that it was sent with, or use headroom records restate", s.describe(repeat.Index))
		}
		repeats[repeat.File]++
	}
	files := slices.Sorted(maps.Keys(s.files))
	for _, file := range compared.Files {
		if file.Digest != "" && !s.files[file.Digest] && 2*s.scale(repeats[file.Digest]) >= file.Records {
			files = append(files, file.Digest)
		}
	}
	return files, nil
}

// JudgeReplacement warns if files with so many records seem to be less than all of what they would withdraw.
func (s *Survey) JudgeReplacement(compared api.UsageComparison, records, withdrawn uint64) []warning.Warning {
	const advice = "if a part or another scope's export is missing, or these are old, send all of the latest " +
		"with --replace, in one command"
	var warnings []warning.Warning
	if withdrawn > 2*records {
		warnings = append(warnings, warning.Warning{
			Kind:    warning.SmallerExport,
			Problem: "stored records that less than half as many replace",
			Count:   withdrawn,
			Example: fmt.Sprintf("the files have %d for %s", records, DescribeBills(s.Bills)),
			Advice:  advice,
		})
	}
	missing := map[string]bool{}
	for _, file := range compared.Files {
		for _, account := range file.Accounts {
			if !s.accounts[account] && len(s.accounts) < maxAccounts {
				missing[account] = true
			}
		}
	}
	if len(missing) > 0 {
		warnings = append(warnings, warning.Warning{
			Kind:    warning.MissingAccounts,
			Problem: "accounts that lose all their cost on these bills, because the files have no row of theirs",
			Count:   uint64(len(missing)),
			Example: fmt.Sprintf("%q", slices.Min(slices.Collect(maps.Keys(missing)))),
			Advice:  advice,
		})
	}
	return warnings
}

// DescribeBills names the first of some bills, and counts the rest.
func DescribeBills(bills []api.CloudBill) string {
	text := fmt.Sprintf("%s's billing account %q in %s", bills[0].Cloud, bills[0].BillingAccount,
		bills[0].BillingPeriod)
	if len(bills) > 1 {
		text += fmt.Sprintf(" and %d more", len(bills)-1)
	}
	return text
}
