package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/headroom-metering/headroom/internal/core/calendar"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/pkg/api"
)

const (
	// maxImportedAccounts bounds the memory, since every row is checked before any is stored.
	maxImportedAccounts = 1_000_000
	// importBatchBytes is well below the largest request that a server takes.
	importBatchBytes = 4 << 20
)

func importAccountsCommand() *cobra.Command {
	var job accountImport
	command := &cobra.Command{
		Use:   "import (FILE... | --from-catalog [ACCOUNT...])",
		Short: "Create accounts from CSV files, or take over the catalog file's",
		Long: "A file has the columns account, plan and start, and may have one for each other flag of\n" +
			"headroom accounts create, such as timezone or tax_id. If any row is refused, nothing is imported.\n" +
			"Importing a file again is harmless.\n\n" +
			"--from-catalog hands the file's accounts to the API as they are, by default all but \"*\".\n" +
			"Take them out of the file before you next apply it.",
		Example: examples("accounts import customers.csv --column account=Customer --set plan=standard --dry-run",
			"accounts import --from-catalog"),
	}
	flags := command.Flags()
	fromCatalog := flags.Bool("from-catalog", false, "take over accounts of the server's catalog")
	flags.BoolVar(&job.replace, "replace", false,
		"replace the whole entry of an account that exists, which drops its changes, pauses and credits")
	flags.BoolVar(&job.dryRun, "dry-run", false, "make every check, and store nothing")
	job.table.AddFlags(flags)
	return remoteCommand(command, func(ctx context.Context, r *remote, args []string) error {
		job.remote = r
		run := job.fromFiles
		if *fromCatalog {
			run = job.fromCatalog
		} else if len(args) == 0 {
			return errors.New("name the CSV files, or give --from-catalog")
		}
		summary, err := run(ctx, args)
		return show(r, summary, err, func() { printImport(r.out, summary, *fromCatalog) })
	})
}

func printImport(w io.Writer, summary api.ImportSummary, fromCatalog bool) {
	if summary.DryRun {
		fmt.Fprint(w, "Nothing was stored. This would be the result:\n")
	}
	fmt.Fprintf(w, "Created: %d. Changed: %d. Unchanged: %d.\n", summary.Created, summary.Changed, summary.Unchanged)
	if fromCatalog && !summary.DryRun && summary.Created > 0 {
		fmt.Fprintln(w, "Take them out of the catalog file before you next apply it.")
	}
}

type accountImport struct {
	*remote
	table           files.Table
	replace, dryRun bool
	refused         *rowReporter
	batches         []*importBatch
	// places has the row of each account so far.
	places map[string]rowPosition
}

type rowPosition struct {
	path string
	line int
}

type importBatch struct {
	accounts []api.ImportedAccount
	bytes    int
}

func (j *accountImport) fromCatalog(ctx context.Context, names []string) (api.ImportSummary, error) {
	request := api.AccountImport{FromCatalog: true}
	for _, name := range names {
		request.Accounts = append(request.Accounts, api.ImportedAccount{Name: name})
	}
	if j.dryRun {
		return j.client.ImportAccounts(ctx, request, api.DryRun())
	}
	return j.client.ImportAccounts(ctx, request)
}

// fromFiles has the server check every batch before it stores the first.
func (j *accountImport) fromFiles(ctx context.Context, paths []string) (api.ImportSummary, error) {
	if err := j.read(ctx, paths); err != nil {
		return api.ImportSummary{}, err
	}
	checked := api.ImportSummary{DryRun: true}
	for _, batch := range j.batches {
		if err := j.send(ctx, batch, &checked, api.DryRun()); err != nil && !j.reportRows(batch, err) {
			return checked, fmt.Errorf("nothing was imported: %w", err)
		}
	}
	if j.refused.count > 0 {
		return checked, fmt.Errorf("nothing was imported; rows refused: %d", j.refused.count)
	}
	if j.dryRun {
		return checked, nil
	}
	var stored api.ImportSummary
	for _, batch := range j.batches {
		if err := j.send(ctx, batch, &stored); err != nil {
			j.reportRows(batch, err)
			return stored, fmt.Errorf("the import stopped with at least %d of %d accounts stored, so run it again: %w",
				stored.Created+stored.Changed+stored.Unchanged, len(j.places), err)
		}
	}
	return stored, nil
}

func (j *accountImport) send(ctx context.Context, b *importBatch, sum *api.ImportSummary, options ...api.Option) error {
	summary, err := j.client.ImportAccounts(ctx, api.AccountImport{Accounts: b.accounts, Replace: j.replace},
		options...)
	sum.Created += summary.Created
	sum.Changed += summary.Changed
	sum.Unchanged += summary.Unchanged
	return err
}

// reportRows reports the rows that an error is about, and whether that is all there is to it.
func (j *accountImport) reportRows(batch *importBatch, err error) bool {
	refusal, answered := errors.AsType[*api.Error](err)
	if !answered || len(refusal.Problems) == 0 {
		return false
	}
	for _, problem := range refusal.Problems {
		var index uint
		if _, err := fmt.Sscanf(problem.Location, "body.accounts[%d]", &index); err != nil ||
			index >= uint(len(batch.accounts)) {
			return false
		}
		place := j.places[batch.accounts[index].Name]
		j.refused.report(place.path, place.line, errors.New(problem.Message))
	}
	return true
}

func (j *accountImport) read(ctx context.Context, paths []string) error {
	j.refused = newRowReporter(os.Stderr)
	j.places = map[string]rowPosition{}
	j.table.Options.Notice = func(message string) { fmt.Fprintln(os.Stderr, "note:", message) }
	j.table.Columns = []files.Column{{Name: "account", Required: true}}
	for _, field := range entryFields(&api.AccountEntry{}) {
		required := field.name == "plan" || field.name == "start"
		j.table.Columns = append(j.table.Columns, files.Column{Name: field.name, Kind: field.kind, Required: required})
	}
	for _, path := range paths {
		err := j.table.Read(ctx, path, func(row files.TableRow) error {
			if len(j.places) == maxImportedAccounts {
				return fmt.Errorf("one import takes at most %d accounts", maxImportedAccounts)
			}
			if row.Err == nil {
				row.Err = j.add(row.Values, rowPosition{path, row.Line})
			}
			if row.Err != nil {
				j.refused.report(path, row.Line, row.Err)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// add takes a row's values: the account's name, and then its entryFields.
func (j *accountImport) add(values []string, place rowPosition) error {
	name := values[0]
	if first, repeated := j.places[name]; repeated {
		return fmt.Errorf("account %.100q is also at %s:%d", name, first.path, first.line)
	}
	j.places[name] = place
	entry := &api.AccountEntry{}
	fields := entryFields(entry)
	for i, field := range fields {
		*field.value = values[i+1]
	}
	for _, field := range fields {
		if field.kind == files.Time {
			*field.value = onClock(*field.value, entry.Timezone)
		}
	}
	account := api.ImportedAccount{Name: name, Entry: entry}
	encoded, err := json.Marshal(account)
	if err != nil {
		return fmt.Errorf("encode the account: %w", err)
	}
	if len(j.batches) == 0 || j.batches[len(j.batches)-1].bytes+len(encoded) > importBatchBytes {
		j.batches = append(j.batches, &importBatch{})
	}
	batch := j.batches[len(j.batches)-1]
	batch.accounts = append(batch.accounts, account)
	batch.bytes += len(encoded)
	return nil
}

// onClock turns a time that has an offset into the local one that an entry needs. It leaves any other text alone.
func onClock(text, zone string) string {
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return text
	}
	clock, _ := calendar.LoadClock(zone) // the server refuses an unknown zone
	return clock.Local(at.UnixMilli()).String()
}
