package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/xuri/excelize/v2"

	"github.com/headroom-metering/headroom/internal/ingest/files"
)

const (
	sheetRows = 100_000
	sheetName = "Sheet1"
	// passes is how often files.ReadFile walks a sheet: to detect its date and number formats, then to read it.
	passes = 2
)

// Only files.ReadFile also builds usage records, so the comparison favours excelize.
var workbookComparisons = []comparison{
	{"100,000 rows of xlsx", writeWorkbook, []reader{
		{"files.ReadFile", readRecords},
		{"excelize, with cell formats", readCellFormats},
		{"excelize, streaming text only", readCellText},
	}},
}

// writeWorkbook writes shared strings, dates and numbers, as a spreadsheet program does.
func writeWorkbook(path string) error {
	book := excelize.NewFile()
	header := []any{"time", "account", "resource", "quantity", "cloud", "user", "instance", "region"}
	if err := book.SetSheetRow(sheetName, "A1", &header); err != nil {
		return err
	}
	start := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	for i := range sheetRows {
		row := []any{
			start.Add(time.Duration(i/100) * time.Minute), fmt.Sprint("customer-", i%200), "vcpu", float64(i%640) / 10,
			"aws", fmt.Sprint("team-", i%7), fmt.Sprintf("i-0%016x", i%5000*7919), "eu-west-1",
		}
		if err := book.SetSheetRow(sheetName, fmt.Sprint("A", i+2), &row); err != nil {
			return err
		}
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(book.Write(file), file.Close())
}

// sheetTotals counts the rows under the header, and the bytes of their accounts.
type sheetTotals struct{ rows, accountBytes int }

func (t *sheetTotals) add(account string) {
	t.rows++
	t.accountBytes += len(account)
}

func readRecords(path string) (string, error) {
	var found sheetTotals
	err := files.ReadFile(context.Background(), path, files.Options{}, func(row files.Row) error {
		found.add(row.Record.Account)
		return row.Err
	})
	return fmt.Sprint(found), err
}

// readCellText streams the sheet. That gives no cell's type or format, so a date can't be told from a number, the
// text "1.234" from the number, or a formula that has no saved result from an empty cell.
func readCellText(path string) (string, error) {
	return readSheet(path, func(*excelize.File, int, int) error { return nil })
}

// readCellFormats also asks for each cell's format, which is what tells a date from a number. That
// makes excelize load the whole sheet.
func readCellFormats(path string) (string, error) {
	return readSheet(path, func(book *excelize.File, column, row int) error {
		name, err := excelize.CoordinatesToCellName(column, row)
		if err != nil {
			return err
		}
		_, err = book.GetCellStyle(sheetName, name)
		return err
	})
}

func readSheet(path string, inspect func(book *excelize.File, column, row int) error) (string, error) {
	book, err := excelize.OpenFile(path, excelize.Options{RawCellValue: true})
	if err != nil {
		return "", err
	}
	defer book.Close()
	var found sheetTotals
	for range passes {
		found, err = walkSheet(book, inspect)
		if err != nil {
			return "", err
		}
	}
	return fmt.Sprint(found), nil
}

func walkSheet(book *excelize.File, inspect func(*excelize.File, int, int) error) (found sheetTotals, err error) {
	rows, err := book.Rows(sheetName)
	if err != nil {
		return found, err
	}
	defer rows.Close()
	for row := 1; rows.Next(); row++ {
		cells, err := rows.Columns(excelize.Options{RawCellValue: true})
		if err != nil {
			return found, err
		}
		for column := range cells {
			if err := inspect(book, column+1, row); err != nil {
				return found, err
			}
		}
		if row > 1 {
			found.add(cells[1])
		}
	}
	return found, rows.Error()
}
