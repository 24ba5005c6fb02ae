package files_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/catalog"
)

func TestNestedJSON(t *testing.T) {
	const event = `{"at":"2026-03-02","org":{"id":"a"},"data":{"n":1,"model":{"Name":"m"}}}`
	const flags = "--column time=at --column account=org.id "
	check(t, []example{
		{
			name: "dotted names", content: event, flags: flags + "--measure r=Data.N",
			rows: oneRow + ` org:{"id":"a"} data:{"n":1,"model":{"Name":"m"}} data.model.name:m data.model.Name:m`,
		},
		{name: "misspelt", content: event, flags: flags + "--measure r=data.m", refused: `(did you mean "data.n"?)`},
		{
			name: "suggested", content: event, flags: flags + "--set resource=r",
			refused: "use --column quantity=data.n ",
		},
	})
	const head = `{"time":"2026-03-02","account":"a","x":`
	checkOutcomes(t, []outcome{
		{
			name: "a name with dots", content: head + `{"k8s.io":{"n":2}}}`, flags: "--measure r=x.k8s.io.n",
			charges: "a 2",
		},
		{name: "a list", content: head + `[{"n":2},{"n":3}]}`, flags: "--measure r=x.1.n", charges: "a 3"},
		{name: "in some", content: head + "{}}\n" + head + `{"n":2}}`, flags: "--measure r=x.n", charges: "a 2"},
		{
			name: "twice", content: head + `{"n":2,"n":3}}`, flags: "--measure r=x.n",
			charges: "x.n: quantity is given twice, and there is no telling which is meant",
		},
		{
			name: "in CSV", content: "time,account,x\n2026-03-02,a,\"{\"\"n\"\":2}\"", flags: "--measure r=x.n",
			charges: "a 2",
		},
	})

	var members strings.Builder
	for i := range 300 {
		fmt.Fprintf(&members, `"m%d":1,`, i)
	}
	checkOutcomes(t, []outcome{{
		name: "more than a record holds", content: head + "{" + members.String() + `"n":2}}`, flags: "--measure r=x.n",
		charges: "a 2", notice: "were left out",
	}})
}

func TestIdleDays(t *testing.T) {
	const days = "start,finish,project,in,out\n1772409600,1772496000,p,5,\n1772496000,1772582400,,,\n"
	const flags = "--column time=start --column account=project "
	checkOutcomes(t, []outcome{
		{name: "measures", content: days, flags: flags + "--measure i=in --measure o=out", charges: "p 5"},
		{name: "one column", content: days, flags: flags + "--column quantity=in --set resource=r", charges: "p 5"},
		{
			name: "not idle", content: days + "1772582400,,,7,\n1772582400,,p,,",
			flags:   flags + "--column quantity=in --set resource=r",
			charges: "p 5; account is missing; quantity is missing",
		},
	})
}

func TestSlurmJobs(t *testing.T) {
	jobs := sample(t, "sacct.txt")
	const short = "JobIDRaw|Account|Start|End|AllocTRES|\n"
	check(t, []example{{
		name: "each job once", content: jobs, flags: "--set AllocTRES= --set Elapsed= --zone Europe/Berlin",
		rows: "2026-03-02T07:00:00Z bio cpu 16 end=2026-03-02T09:00:00Z user=ann instance=7 " +
			"partition:gpu Partition:gpu\n" +
			"2026-03-02T08:00:00Z bio cpu 4 end=2026-03-03T08:30:00Z user=ann instance=8_1",
	}})
	checkOutcomes(t, []outcome{
		{
			name: "tracked resources", content: jobs,
			flags:   "--measure gpu=AllocTRES.gres/gpu --measure mem=AllocTRES.mem",
			charges: "bio 2; bio 1.50 GiB; bio 500 MiB",
		},
		{
			name: "only those", content: short + "1|a|2026-03-02T08:00:00|2026-03-02T09:00:00|billing=9,cpu=2|",
			charges: "a 2",
		},
		{name: "running", content: short + "1|a|2026-03-02T08:00:00|Unknown|cpu=2|", notice: "has not ended"},
		{
			name: "only steps", content: short + "1.0|a|2026-03-02T08:00:00|2026-03-02T09:00:00|cpu=2|",
			refused: "has a dot",
		},
		{
			name: "ids saved as numbers", content: swapped(jobs, "\n7|", "\n6.0|"),
			charges: `JobID "6.0" is a step with no job above it, or a job that was saved as a number; bio 4`,
		},
		{name: "aligned", content: "JobID      Start\n-----  -----\n", refused: "--parsable2"},
	})
}

func TestPrometheusAnswers(t *testing.T) {
	const series = `[{"metric":{"__name__":"r","account":"a","pod":"x","id":"/1","prometheus_replica":"0"},` +
		`"values":[[1772409600,"1"],[1772409660.5,"NaN"]]},` +
		`{"values":[[1772409600,"2"]],"metric":{"__name__":"r","account":"a","instance":"h:80"}}]`
	const answer = `{"status":"success","data":{"resultType":"matrix","result":` + series + `}}`
	const want = oneRow + " instance=id=/1,pod=x label_id:/1 __name__:r pod:x prometheus_replica:0\n" +
		"2: quantity \"NaN\" is not a decimal number\n" +
		"2026-03-02T00:00:00Z a r 2 instance=h:80 label_instance:h:80 __name__:r"
	check(t, []example{
		{name: "whole", content: answer, rows: want},
		{name: "indented", content: swapped(answer, `,"`, ",\n  \"", ":{", ": {\n"), rows: want},
		{
			name: "sorted", content: `{"data":{"result":` + series + `,"resultType":"matrix"},"status":"success"}`,
			rows: want,
		},
		{name: "the series alone", content: series, rows: want},
		{name: "cut", content: answer[:len(answer)-2], refused: "cut short"},
		{
			name: "failed", content: `{"status":"error","errorType":"timeout","error":"slow"}`,
			refused: `answered "slow"`,
		},
		{name: "no account", content: swapped(answer, "account", "tenant"), refused: "use --column account=tenant"},
		{name: "histogram", content: swapped(answer, "values", "histograms"), refused: "it is a histogram"},
	})
	long := swapped(answer, `[1772409660.5,"NaN"]`, strings.Repeat(" ", 2<<20)+`[1772409660,"3"]`)
	checkOutcomes(t, []outcome{
		{name: "longer than a record", content: long, charges: "a 1; a 3; a 2"},
		{
			name: "partial", content: swapped(answer, "NaN", "3", "]}}", `]},"warnings":["a store is down"]}`),
			flags: "--measure cpu=value", charges: "a 1; a 3; a 2", notice: "a store is down",
		},
	})
}

func TestTwoColumnsAreNotOneLevel(t *testing.T) {
	for _, kind := range []catalog.Kind{catalog.Level, catalog.Counter, catalog.Amount} {
		refused := kind != catalog.Amount
		rows, err := readRows(t, "u.csv", "time,account,x,y\n2026-03-02,a,4,2", "--measure r=x --measure r=y")
		must(t, err)
		for _, row := range rows {
			row.Identify(kind)
			if got := fmt.Sprint(row.Err); strings.Contains(got, `"x" and "y"`) != refused {
				t.Errorf("%s: got %s", kind, got)
			}
		}
	}
}

func TestSuggestionsRestOnValues(t *testing.T) {
	check(t, []example{
		{
			name:    "a likely name with the wrong values",
			content: "Timelimit,Began,account,resource,quantity\n1-00:00:00,2026-03-02T08:00:00,a,r,1",
			refused: "(use --column time=Began)",
		},
		{
			name: "two candidates", content: "opened,closed,account,resource,quantity\n2026-03-02,2026-03-03,a,r,1",
			refused: `("opened" holds "2026-03-02", "closed" holds "2026-03-03"; choose with --column time=HEADER)`,
		},
		{
			name: "ids and times are no quantity",
			content: "time,account,resource,usage_start,user_id,usage_type,GB (net)\n" +
				"2026-03-02,a,r,1772409600,17,x,1.5",
			refused: "(use --column 'quantity=GB (net)' or",
		},
		{
			name: "an id is no time", content: "payer,account,resource,quantity\n900000000009,a,r,1",
			refused: "(use --column time=HEADER)",
		},
		{
			name: "a sum is no account", content: "time,account_balance,tenant,resource,quantity\n2026-03-02,1.5,t,r,1",
			refused: "(use --column account=tenant or",
		},
	})
}
