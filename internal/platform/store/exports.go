package store

import (
	"context"
	"fmt"
	"strings"

	"github.com/headroom-metering/headroom/internal/core/usage"
)

// CloudBill is what one export of a cloud's bill covers, and what the next one replaces.
type CloudBill struct {
	Resource       string `json:"resource" maxLength:"1024"`
	Cloud          string `json:"cloud" maxLength:"1024"`
	BillingAccount string `json:"billing_account" maxLength:"8192"`
	BillingPeriod  string `json:"billing_period" maxLength:"8192" doc:"A month, such as 2026-03"`
}

// BillOf returns the bill that a row of an export belongs to.
func BillOf(r *usage.Record) CloudBill {
	return CloudBill{
		Resource:       r.Resource,
		Cloud:          r.Cloud,
		BillingAccount: r.Field(usage.BillingAccountAttribute),
		BillingPeriod:  r.Field(usage.BillingPeriodAttribute),
	}
}

// fileDigestSQL is usage.Record.FileRow's digest.
var fileDigestSQL = fmt.Sprintf("if(match(id, %s), substring(id, 1, %d), '')",
	quote(usage.FileIDPattern), usage.FileDigestLength)

// inBills tests for the records of the filter's bills.
//
// Format 1 stored no billing period, and of an export that it read by flags, no cloud or billing account either.
// Such a record is a bill's if it is dated in its month, and its file is one of Files or is mostly that bill's.
// A bill's rows from other months are known by being in its next version.
func (f RecordFilter) inBills() string {
	account := field(usage.BillingAccountAttribute)
	period := field(usage.BillingPeriodAttribute)
	var resources, exact, loose []string
	for _, bill := range f.Bills {
		tuple := func(cloud, account string) string {
			return "(" + quote(bill.Resource) + "," + quote(cloud) + "," + quote(account) + "," +
				quote(bill.BillingPeriod) + ")"
		}
		resources = append(resources, bill.Resource)
		exact = append(exact, tuple(bill.Cloud, bill.BillingAccount))
		loose = append(loose, tuple(bill.Cloud, bill.BillingAccount),
			tuple("", bill.BillingAccount), tuple(bill.Cloud, ""), tuple("", ""))
	}
	billIn := func(tuples []string) string {
		return fmt.Sprintf("(CAST(resource AS String), %s, %s, if(%s != '', %[3]s, formatDateTime(time, %s))) IN (%s)",
			field("cloud"), account, period, quote("%Y-%m"), strings.Join(tuples, ","))
	}
	ofResources := oneOf("resource", resources)
	mostly := fmt.Sprintf("SELECT %s AS file FROM records WHERE %s AND %s AND %s = '' AND %s != '' AND file != '' "+
		"GROUP BY file HAVING 2 * countIf(%s) > count()",
		fileDigestSQL, f.keys(), ofResources, period, account, billIn(exact))
	test := fmt.Sprintf("(%s != '' OR %s IN (%s)) AND %s", period, fileDigestSQL, mostly, billIn(exact))
	if len(f.Files) > 0 {
		inFiles := billIn(loose)
		if f.NextVersion != nil {
			inFiles += " OR " + period + " = '' AND " + f.NextVersion.sameRows()
		}
		test += " OR " + oneOf(fileDigestSQL, f.Files) + " AND (" + inFiles + ")"
	}
	return ofResources + " AND (" + test + ")"
}

// sameRows tests for the records that a staged one repeats. They may lack its instance.
func (s Staged) sameRows() string {
	return "(account, resource, time, quantity, instance) IN (SELECT account, resource, time, quantity, " +
		"arrayJoin([instance, '']) FROM staged WHERE " + s.sql() + ")"
}

// FileCount is how many records have come from a file.
type FileCount struct {
	// Digest is empty for the records that have ids of their own.
	Digest   string   `ch:"digest" json:"digest"`
	Records  uint64   `ch:"records" json:"records"`
	Accounts []string `ch:"accounts" json:"accounts" doc:"Up to 100 of the accounts that they belong to"`
}

// maxCountedFiles is well over the parts of any export.
const maxCountedFiles = 10_000

// CountByFile counts the records in effect that a filter picks and that are not 0, the largest files first.
func (s *Store) CountByFile(ctx context.Context, filter RecordFilter) ([]FileCount, error) {
	return list[FileCount](ctx, s, fmt.Sprintf(`SELECT %s AS digest, count() AS records,
			groupUniqArray(100)(CAST(account AS String)) AS accounts
		FROM records WHERE %s AND quantity != 0 GROUP BY digest ORDER BY records DESC, digest LIMIT %d`,
		fileDigestSQL, filter.inEffect(), maxCountedFiles))
}
