package files_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"

	"github.com/headroom-metering/headroom/internal/ingest/files"
)

func sample(tb testing.TB, name string) string {
	tb.Helper()
	content, err := os.ReadFile(filepath.Join("testdata", name))
	must(tb, err)
	return string(content)
}

func swapped(content string, pairs ...string) string {
	return strings.NewReplacer(pairs...).Replace(content)
}

// outcome is a file and the account, quantity and unit of each of its records, or a row's fault.
type outcome struct{ name, content, flags, charges, notice, refused string }

func checkOutcomes(t *testing.T, outcomes []outcome) {
	t.Helper()
	for _, o := range outcomes {
		t.Run(o.name, func(t *testing.T) {
			var notices string
			var charges []string
			options := parseFlags(t, o.flags)
			options.Notice = func(message string) { notices += message }
			err := files.ReadFile(t.Context(), save(t, "bill", o.content), options, func(row files.Row) error {
				r := row.Record
				if row.Err != nil {
					charges = append(charges, row.Err.Error())
				} else {
					charges = append(charges, strings.TrimSpace(r.Account+" "+r.Quantity+" "+r.Unit))
				}
				return nil
			})
			if (err == nil) != (o.refused == "") || err != nil && !strings.Contains(err.Error(), o.refused) {
				t.Fatalf("got error %v, want %q", err, o.refused)
			}
			if got := strings.Join(charges, "; "); got != o.charges {
				t.Errorf("got %q, want %q", got, o.charges)
			}
			if (notices == "") != (o.notice == "") || !strings.Contains(notices, o.notice) {
				t.Errorf("noticed %q, want %q", notices, o.notice)
			}
		})
	}
}

const (
	awsRows = "2026-03-02T09:00:00Z 007 cost 1.25 cloud=aws instance=i-1 unit=USD service:AmazonEC2 region:eu-west-1 " +
		"charge_category:Usage charge_type:Usage billing_account:090 billing_period:2026-03 " +
		"tags.team:red tags.aws:createdBy:root\n" +
		"2026-03-01T00:00:00Z 007 cost 0.25 cloud=aws unit=USD service:AmazonEC2 " +
		"charge_category:Tax charge_type:Tax billing_account:090 billing_period:2026-03\n" +
		"2026-02-27T00:00:00Z 008 cost -0.5 cloud=aws unit=USD service:AmazonS3 " +
		"charge_category:Credit charge_type:Credit billing_account:090 billing_period:2026-03 tags.team:blue"
	googleRows = "2026-03-01T02:00:00Z shop cost 0.1999999 cloud=gcp instance=vm unit=EUR service:Compute Engine " +
		"region:us-east1 charge_category:Usage charge_type:regular billing_account:AB-12 billing_period:2026-02 " +
		"tags.team:red tags.env:dev\n" +
		"2026-03-01T08:00:00Z AB-12 cost 2 cloud=gcp unit=EUR service:Invoice " +
		"charge_category:Tax charge_type:tax billing_account:AB-12 billing_period:2026-03"
)

func parquetOf[Row any](tb testing.TB, rows ...Row) string {
	tb.Helper()
	var out bytes.Buffer
	writer := parquet.NewGenericWriter[Row](&out)
	_, err := writer.Write(rows)
	must(tb, errors.Join(err, writer.Close()))
	return out.String()
}

func TestCloudBillsNeedNoFlags(t *testing.T) {
	cur := sample(t, "cur.csv")
	google := sample(t, "google.jsonl")
	check(t, []example{
		{name: "aws", content: cur, rows: awsRows},
		{name: "aws zipped", content: zipped(t, "cur.csv", cur), rows: awsRows},
		{
			name: "aws in Athena's spelling",
			content: swapped(cur, "lineItem/Unblended", "line_item_unblended_", "lineItem/Usage", "line_item_usage_",
				"resourceTags/user:", "resource_tags_user_", "resourceTags/aws:", "resource_tags_aws_"),
			rows: awsRows,
		},
		{
			name: "azure", content: sample(t, "azure.csv"),
			rows: "2026-03-02T00:00:00Z s1 cost 4.5 cloud=azure instance=/disk unit=NOK service:Storage " +
				"region:westeurope region_name:West Europe charge_category:Usage charge_type:Usage " +
				"billing_account:4100 billing_period:2026-03 tags.team:red tags.env:dev\n" +
				"2026-03-04T00:00:00Z 4100 cost -0.01 cloud=azure unit=NOK service:RoundingAdjustment " +
				"charge_category:Adjustment charge_type:RoundingAdjustment billing_account:4100 billing_period:2026-03",
		},
		{
			name: "azure MCA",
			content: "billingAccountId,billingProfileId,date,subscriptionId,costInUsd,costInBillingCurrency," +
				"billingCurrency\nf0-1,P1,03/02/2026,s1,9,8,EUR",
			rows: "2026-03-02T00:00:00Z s1 cost 8 cloud=azure unit=EUR charge_category:Usage billing_account:P1 " +
				"billing_period:2026-03",
		},
		{
			name: "azure pay-as-you-go in German",
			content: "Abonnement-GUID (SubscriptionGuid),Datum (UsageDateTime),Kosten (PreTaxCost),InstanceId," +
				"Währung (Currency)\ns1,2026-03-02,8,/vm,EUR",
			rows: "2026-03-02T00:00:00Z s1 cost 8 cloud=azure instance=/vm unit=EUR charge_category:Usage " +
				"billing_period:2026-03",
		},
		{name: "google", content: google, rows: googleRows},
		{name: "google array", content: "[" + strings.Replace(google, "\n", ",", 1) + "]", rows: googleRows},
		{name: "google flattened", content: sample(t, "google.csv"), rows: googleRows},
		{
			name: "oracle", content: sample(t, "oracle.csv"),
			rows: "2026-03-02T10:00:00Z t1 cost 1.5 cloud=oracle instance=vm unit=GBP service:COMPUTE " +
				"charge_category:Usage billing_account:t1 billing_period:2026-03 tags.Finance.Team:red\n" +
				"2026-03-02T10:00:00Z t1 cost -0.25 cloud=oracle instance=vm unit=GBP service:COMPUTE " +
				"charge_category:Adjustment charge_class:Correction billing_account:t1 billing_period:2026-03",
		},
		{name: "any table of costs", content: "Date,SubscriptionId,Cost\n2026-03-02,a,1", refused: "no time column"},
	})
}

func TestNestedParquetBills(t *testing.T) {
	type cur struct {
		Start   int64             `parquet:"line_item_usage_start_date,timestamp(millisecond)"`
		Account string            `parquet:"line_item_usage_account_id"`
		Cost    float64           `parquet:"line_item_unblended_cost"`
		Product map[string]string `parquet:"product"`
		Tags    map[string]string `parquet:"resource_tags"`
	}
	type credit struct {
		Name   *string `parquet:"name"`
		Amount float64 `parquet:"amount"`
	}
	type tag struct {
		Key       string `parquet:"key"`
		Value     string `parquet:"value"`
		Inherited bool   `parquet:"inherited"`
	}
	type google struct {
		Start   int64    `parquet:"usage_start_time,timestamp(millisecond)"`
		Account string   `parquet:"billing_account_id"`
		Cost    float64  `parquet:"cost"`
		Credits []credit `parquet:"credits,list"`
		Tags    []tag    `parquet:"tags"`
	}
	const day = 1772409600000
	check(t, []example{
		{
			name: "CUR 2.0",
			content: parquetOf(t,
				cur{day, "7", 0.1, map[string]string{"region": "eu"}, map[string]string{"user_cost_center": "42"}}),
			flags: "--column account=tags.CostCenter",
			rows: "2026-03-02T00:00:00Z 42 cost 0.1 cloud=aws region:eu charge_category:Usage billing_period:2026-03 " +
				"tags.cost_center:42",
		},
		{
			name: "google",
			content: parquetOf(t,
				google{day, "b", 0.3, []credit{{nil, -0.1}, {nil, -0.2}}, []tag{{"env", "dev", true}}},
				google{day, "b", 1, nil, nil}),
			rows: "2026-03-02T00:00:00Z b cost 0 cloud=gcp charge_category:Usage billing_account:b " +
				"billing_period:2026-03 tags.env:dev\n" +
				"2026-03-02T00:00:00Z b cost 1 cloud=gcp charge_category:Usage billing_account:b " +
				"billing_period:2026-03",
		},
	})
}

func TestGoogleCredits(t *testing.T) {
	const row = "\nb,2026-03-02,USD,10,"
	const head = "billing_account_id,usage_start_time,currency,cost,"
	checkOutcomes(t, []outcome{
		{
			name: "summed by the query", content: head + "credits_amount" + row + "-2.5\nb,2026-03-03,USD,10,",
			charges: "b 7.5 USD; b 10 USD",
		},
		{
			name:    "from the console",
			content: head + "credits" + row + `"{""credits"": [{""amount"": ""-1.250""}]}"`, charges: "b 8.75 USD",
		},
		{
			name: "with a decimal comma", charges: "b 7.5 USD",
			content: swapped(head+"credits"+row, ",", ";") + "-2,5",
		},
		{
			name: "unreadable", content: head + "credits" + row + "[{amount: -1}]",
			charges: `quantity can't be summed: credits: invalid JSON: ` +
				`expected a name in double quotes at "amount: -1}]"`,
		},
		{
			name: "no amount", content: head + "credits" + row + `[{'name': 'a'}]`,
			charges: "quantity can't be summed: credits: one has no amount",
		},
		{
			name: "joined", content: head + "credits.name,credits.amount" + row + "a,-1" + row + "b,-2",
			refused: ":3: this row repeats the cost",
		},
		{name: "not exported", content: head + "x" + row, charges: "b 10 USD", notice: "no credits column"},
		{
			name: "a flag wins", content: head + "credits" + row + "-1", flags: "--measure cost=cost",
			charges: "b 10 USD", notice: "before credits",
		},
	})
}

func TestACostKeepsItsCurrency(t *testing.T) {
	azure := sample(t, "azure.csv")
	const byFlags = "--column time=Date --set account=a "
	const mca = "date,subscriptionId,costInBillingCurrency,billingCurrency,costInUsd\n"
	checkOutcomes(t, []outcome{
		{name: "measured", content: azure, flags: byFlags + "--measure cost=Cost", charges: "a 4.5 NOK; a -0.01 NOK"},
		{name: "only named", content: azure, flags: byFlags + "--set resource=cost", charges: "a 4.5 NOK; a -0.01 NOK"},
		{name: "no money", content: azure, flags: byFlags + "--measure r=Quantity", charges: "a 900; a 1"},
		{
			name: "not the cost", content: azure, flags: byFlags + "--set resource=r", charges: "a 900; a 1",
			notice: "its column Quantity is billed",
		},
		{name: "overridden", content: azure, flags: "--set unit=kr", charges: "s1 4.5 kr; 4100 -0.01 kr"},
		{
			name: "in dollars", content: mca + "2026-03-02,s,8,EUR,9", flags: "--measure cost=costInUsd",
			charges: "s 9 USD",
		},
		{
			name: "mixed", content: mca + "2026-03-02,s,1,EUR,\n2026-03-02,s,2,CHF,\n2026-03-02,s,3,,",
			charges: "s 1 EUR; s 2 CHF; the currency is missing, and the file has several",
		},
		{name: "none", content: mca + "2026-03-02,s,3,,", charges: "s 3", notice: "no currency"},
	})
}

func TestBillingByTag(t *testing.T) {
	cur := sample(t, "cur.csv")
	const byTeam = "--column account=tags.team"
	const untagged = "the bill's own account; --fallback-account names another (1, the first on line "
	tagged := func(tags string) string {
		return "line_item_usage_start_date,line_item_usage_account_id,line_item_unblended_cost," +
			"line_item_currency_code,resource_tags\n2026-03-02,7,1,USD,\"" + swapped(tags, `"`, `""`) + `"`
	}
	checkOutcomes(t, []outcome{
		{
			name: "aws", content: cur, flags: byTeam,
			charges: "red 1.25 USD; 007 2.5E-1 USD; blue -0.5 USD", notice: untagged,
		},
		{
			name: "a named fallback", content: cur, flags: byTeam + " --fallback-account shared",
			charges: "red 1.25 USD; shared 2.5E-1 USD; blue -0.5 USD",
		},
		{
			name: "focus", content: sample(t, "focus.csv"), flags: byTeam,
			charges: "red 12 USD; b1 3 USD", notice: untagged,
		},
		{
			name: "google", content: sample(t, "google.jsonl"), flags: byTeam,
			charges: "red 0.1999999 EUR; AB-12 2 EUR", notice: untagged,
		},
		{name: "misspelt", content: cur, flags: "--column account=tags.taem", refused: `did you mean "tags.team"`},
		{
			name: "a part with none", content: tagged("{}"), flags: byTeam + " --fallback-account shared",
			charges: "shared 1 USD", notice: `no column "tags.team"`,
		},
		{name: "json", content: tagged(`{"user_team":"red"}`), flags: byTeam, charges: "red 1 USD"},
		{name: "athena", content: tagged(`{user_env=a, b, user_team=red}`), flags: byTeam, charges: "red 1 USD"},
		{name: "pandas", content: tagged(`[('user_team', 'red')]`), flags: byTeam, charges: "red 1 USD"},
		{name: "a bare backslash", content: tagged(`"team": "CORP\users"`), flags: byTeam, charges: `CORP\users 1 USD`},
		{name: "the exact key", content: tagged(`{"Team":"x","team":"red"}`), flags: byTeam, charges: "red 1 USD"},
		{
			name: "two near keys", content: tagged(`{"Team":"x","TEAM":"y"}`), flags: byTeam,
			charges: `account is tagged both "x" and "y"`,
		},
		{
			name: "damaged", content: tagged(`{"team":`),
			charges: "tags: invalid JSON: it ends before a value (--set tags= leaves all tags out)",
		},
		{name: "left out", content: tagged(`{"team":`), flags: "--set tags=", charges: "7 1 USD"},
	})
}

func TestAmortisedCost(t *testing.T) {
	const head = "lineItem/UsageStartDate,lineItem/UsageAccountId,lineItem/CurrencyCode,lineItem/LineItemType," +
		"lineItem/UnblendedCost"
	rows := func(rows ...string) string { return "\n2026-03-02,a,USD," + strings.Join(rows, "\n2026-03-02,a,USD,") }
	const flag = "--cost amortised"
	checkOutcomes(t, []outcome{
		{
			name: "reservations",
			content: head + ",reservation/ReservationARN,reservation/EffectiveCost," +
				"reservation/UnusedAmortizedUpfrontFeeForBillingPeriod,reservation/UnusedRecurringFee" +
				rows("Fee,1200,arn,,,", "Fee,29,,,,", "RIFee,50,arn,,0.1,0.2",
					"DiscountedUsage,0,arn,149.7,,", "Tax,3,,,,"),
			flags: flag, charges: "a 0 USD; a 29 USD; a 0.3 USD; a 149.7 USD; a 3 USD",
		},
		{
			name: "savings plans",
			content: head + ",savingsPlan/SavingsPlanEffectiveCost,savingsPlan/TotalCommitmentToDate," +
				"savingsPlan/UsedCommitment" + rows("SavingsPlanUpfrontFee,900,,,", "SavingsPlanRecurringFee,5,,10,7.5",
				"SavingsPlanCoveredUsage,12,7.5,,", "SavingsPlanNegation,-12,,,"),
			flags: "--cost amortized", charges: "a 0 USD; a 2.5 USD; a 7.5 USD; a 0 USD",
		},
		{
			name: "a column short", content: head + rows("DiscountedUsage,0"), flags: flag,
			charges: "quantity needs the column reservation/EffectiveCost, which the file lacks",
		},
		{name: "focus", content: sample(t, "focus.csv"), flags: flag, charges: "a1 1 USD; b1 3 USD"},
		{name: "azure", content: sample(t, "azure.csv"), flags: flag, refused: "export the amortised cost"},
		{name: "google", content: sample(t, "google.csv"), flags: flag, refused: "has no amortised cost"},
		{name: "no bill", content: cleanCSV, flags: flag, refused: "not recognised as one"},
		{name: "measured", content: cleanCSV, flags: flag + " --measure r=x", refused: "gives the quantity"},
	})
}

func TestWhatSpreadsheetsDoToABill(t *testing.T) {
	cur := sample(t, "cur.csv")
	check(t, []example{
		{
			name: "a month as a number", content: swapped(sample(t, "google.csv"), "202602", `"202,602"`),
			rows: googleRows,
		},
		{name: "spaced headers", content: swapped(cur, "resourceTags", "Resource Tags"), rows: awsRows},
		{
			name: "a period in local time", rows: awsRows,
			content: swapped(cur, "090,2026-03-01T00:00:00Z", "090,2026-02-28T19:00:00-05:00"),
		},
	})
	const head = "lineItem/UsageStartDate,lineItem/UnblendedCost,lineItem/UsageAccountId\n2026-03-02,0,"
	checkOutcomes(t, []outcome{
		{
			name: "a container's share", notice: "an empty cost",
			content: "splitLineItem/SplitCost,lineItem/UsageStartDate,lineItem/UnblendedCost,bill/PayerAccountId" +
				"\n1,2026-03-02,,9",
		},
		{name: "a lost zero", content: head + "12345678901", charges: "12345678901 0", notice: "not twelve digits"},
		{
			name: "lost digits", content: head + "1.23457E+11",
			charges: "account 1.23457E+11 has lost digits to E notation; use the file as AWS delivered it",
		},
	})
}

func TestTheOrderOfDayAndMonth(t *testing.T) {
	const mca = "date,subscriptionId,costInBillingCurrency,billingPeriodEndDate\n"
	const plain = "time,account,resource,quantity,due\n"
	for content, want := range map[string]string{
		mca + "03/02/2026,s,1,\n03/04/2026,s,1,":                           "2026-03-02",
		mca + "02/03/2026,s,1,31/03/2026":                                  "2026-03-02",
		mca + "02/03/2026,s,1,\n04/03/2026,s,1,":                           "--date-order",
		mca + "02.03.2026,s,1,":                                            "--date-order",
		plain + "03/02/2026,a,r,1,03/31/2026":                              "2026-03-02",
		plain + "03/02/2026,a,r,1,31.03.2026":                              "--date-order",
		plain + "03/02/2026,a,r,1,03/31/2026\n03/02/2026,a,r,1,31/03/2026": "--date-order",
		plain + "02/03/2026,a,r,1,03/31/2026\n13/03/2026,a,r,1,":           "2026-03-02",
	} {
		rows, err := readRows(t, "bill", content, "")
		if got := fmt.Sprint(err, describe(t, rows[:min(len(rows), 1)])); !strings.Contains(got, want) {
			t.Errorf("%q gave %s, want %s", content, got, want)
		}
	}
}

// A file that the first release stored must count once when it is sent again with the same flags.
func TestReleasedIDsStay(t *testing.T) {
	for _, run := range strings.Split(sample(t, "released-ids.txt"), "$ ")[1:] {
		command, want, _ := strings.Cut(run, "\n")
		name, flags, _ := strings.Cut(command, " ")
		rows, err := readRows(t, name, sample(t, name), flags)
		must(t, err)
		var got []string
		for _, row := range rows {
			r := row.Record
			key := []string{r.Account, r.Resource, r.Cloud, r.User, r.Instance, r.Source, r.ID, row.FallbackID}
			got = append(got, strings.Join(key, "|"))
			if row.Err == nil && row.Export != (name != "sacct.txt") {
				t.Errorf("%s: Export is %v", command, row.Export)
			}
		}
		// Rows that the release refused may be read now.
		for key := range strings.Lines(want) {
			if !slices.Contains(got, strings.TrimSpace(key)) {
				t.Errorf("%s gave %q, without %q", command, got, key)
			}
		}
	}
}

func TestAnExportReadByFlagsKeepsItsColumnsAsAttributes(t *testing.T) {
	check(t, []example{{
		name:    "azure",
		content: "Date,PreTaxCost,Currency,MeterCategory,Tags\n2026-03-02,1,EUR,Storage,broken",
		flags:   "--column time=Date --set account=a --measure r=PreTaxCost",
		rows: oneRow + " unit=EUR currency:EUR Currency:EUR metercategory:Storage MeterCategory:Storage tags:broken " +
			"Tags:broken service:Storage charge_category:Usage billing_period:2026-03",
	}})
}
