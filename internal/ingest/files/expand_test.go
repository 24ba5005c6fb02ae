package files_test

import (
	"archive/zip"
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/ingest/files"
)

// zipped takes names and contents in turn.
func zipped(tb testing.TB, members ...string) string {
	tb.Helper()
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	for member := range slices.Chunk(members, 2) {
		writer, err := archive.Create(member[0])
		must(tb, err)
		_, err = writer.Write([]byte(member[1]))
		must(tb, err)
	}
	must(tb, archive.Close())
	return out.String()
}

type tree map[string]string

func (files tree) with(name, content string) tree {
	changed := maps.Clone(files)
	changed[name] = content
	if content == "" {
		delete(changed, name)
	}
	return changed
}

func TestADirectoryOrArchiveGivesTheLatestVersion(t *testing.T) {
	const (
		month = "cur/20260301-20260401/"
		early = "f1111111-1111-1111-1111-111111111111"
		late  = "a2222222-2222-2222-2222-222222222222"
	)
	listing := func(key string, parts ...string) string {
		return fmt.Sprintf(`{"account":"9",%q:["%s"]}`, key, strings.Join(parts, `","`))
	}
	lateParts := []string{month + late + "/cur-1.csv.gz", month + late + "/cur-2.csv.gz"}
	legacy := tree{
		month + "cur-Manifest.json":          listing("reportKeys", lateParts...),
		month + late + "/cur-Manifest.json":  listing("reportKeys", lateParts...),
		month + early + "/cur-Manifest.json": listing("reportKeys", month+early+"/cur-1.csv.gz"),
		month + early + "/cur-1.csv.gz":      cleanCSV,
		lateParts[0]:                         cleanCSV,
		lateParts[1]:                         cleanCSV,
		"cur/20260201-20260301/cur-1.csv":    cleanCSV,
	}
	legacyWant := "cur/20260201-20260301/cur-1.csv " + strings.Join(lateParts, " ")
	azureRun := func(name, run, dataset, day string) string {
		return fmt.Sprintf(`{"blobs":[{"blobName":"%s/20260301-20260331/%s/part_0_0001.csv"}],`+
			`"exportConfig":{"type":%q,"resourceId":"/s/providers/Microsoft.CostManagement/exports/%[1]s"},`+
			`"runInfo":{"submittedTime":"2026-03-%[4]sT01:00:00.1Z"}}`, name, run, dataset, day)
	}
	const daily = "daily/20260301-20260331/"
	azure := tree{
		daily + early + "/manifest.json":   azureRun("daily", early, "ActualCost", "02"),
		daily + early + "/part_0_0001.csv": cleanCSV,
		daily + late + "/manifest.json":    azureRun("daily", late, "ActualCost", "03"),
		daily + late + "/part_0_0001.csv":  cleanCSV,
	}
	const data = "x/data/BILLING_PERIOD=2026-03/"
	for name, c := range map[string]struct {
		files         tree
		want, refused string
	}{
		"strays": {files: tree{
			"b.csv": cleanCSV, "a/000000000001": cleanJSON, "jobs.txt": sample(t, "sacct.txt"), "README.md": cleanCSV,
			"notes.txt": "Fetched 2026-04-02, by hand.\n", ".DS_Store": "x", "__MACOSX/._b.csv": "x",
			"meta.json":                            `{"a":1}`,
			"cost_and_usage_data_status/s.parquet": "x", "x-RedshiftManifest.json": `{"entries":[]}`,
		}, want: "a/000000000001 b.csv jobs.txt"},
		"only strays": {files: tree{"README": "x"}, refused: "holds no usage file"},
		"versions":    {files: legacy, want: legacyWant},
		"unpacked": {
			files: legacy.with(lateParts[1], "").with(month+late+"/cur-2.csv", cleanCSV),
			want:  strings.TrimSuffix(legacyWant, ".gz"),
		},
		"a part is missing":  {files: legacy.with(lateParts[0], ""), refused: "1 of the 2 parts"},
		"no manifest on top": {files: legacy.with(month+"cur-Manifest.json", ""), refused: "which is later"},
		"a damaged manifest": {
			files:   legacy.with(month+"cur-Manifest.json", `{"reportKeys":[`),
			refused: "can't be read",
		},
		"a version being uploaded": {files: legacy.with(month+"new/cur-1.csv.gz", cleanCSV), want: legacyWant},
		"overwritten with fewer parts": {files: tree{
			"x/metadata/BILLING_PERIOD=2026-03/x-Manifest.json": listing("dataFiles", "s3://b/p/"+data+"x-00001.csv"),
			data + "x-00001.csv": cleanCSV, data + "x-00002.csv": cleanCSV,
			"y/data/BILLING_PERIOD=2026-03/x-00001.csv": cleanCSV,
		}, want: data + "x-00001.csv y/data/BILLING_PERIOD=2026-03/x-00001.csv"},
		"copied out of the bucket": {files: tree{
			"cur-Manifest.json": listing("reportKeys", month+late+"/cur-1.csv"),
			"cur-1.csv":         cleanCSV, "cur-2.csv": cleanCSV, "other.csv": cleanCSV,
		}, want: "cur-1.csv other.csv"},
		"renamed": {
			files: tree{"manifest.json": `{"account":9,"reportKeys":["cur-1.csv"]}`, "march.csv": cleanCSV},
			want:  "march.csv",
		},
		"copied twice": {files: tree{
			"a/cur-Manifest.json": listing("reportKeys", month+"cur-1.csv"), "a/cur-1.csv": cleanCSV,
			"b/cur-Manifest.json": listing("reportKeys", month+"cur-1.csv"), "b/cur-1.csv": cleanCSV,
		}, refused: "which is later"},
		"azure": {files: azure, want: daily + late + "/part_0_0001.csv"},
		"actual beside amortised": {
			files:   azure.with("all/manifest.json", azureRun("all", late, "AmortizedCost", "04")),
			refused: "the same charges as ActualCost",
		},
		"azure without manifests": {
			files:   tree{daily + "daily_" + early + ".csv": cleanCSV, daily + "daily_" + late + ".csv": cleanCSV},
			refused: "another version",
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			var members []string
			for name, content := range c.files {
				must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
				must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
				members = append(members, name, content)
			}
			for _, root := range []string{dir, save(t, "all.zip", zipped(t, members...))} {
				paths, err := files.Options{}.Expand([]string{root})
				if (err == nil) != (c.refused == "") || err != nil && !strings.Contains(err.Error(), c.refused) {
					t.Fatalf("got error %v, want %q", err, c.refused)
				}
				if got := swapped(strings.Join(paths, " "), root+"/", ""); got != c.want {
					t.Errorf("got %s, want %s", got, c.want)
				}
			}
		})
	}
}

func TestAPartHasTheSameIDsHoweverItIsPacked(t *testing.T) {
	cur := sample(t, "cur.csv")
	book := save(t, "book.xlsx", workbook(t, "", "<sheetData>"+sheetHeader+sheetRow+"</sheetData>"))
	archive := save(t, "all.zip", zipped(t,
		"a.csv", cur, `in\b.csv.gz`, gzipped(t, cur), "in/c.csv.zip", zipped(t, "c.csv", cur), "README", "x"))
	var notice string
	options := files.Options{Notice: func(message string) { notice = message }}
	paths, err := options.Expand([]string{save(t, "plain.csv", cur), archive, book, "-"})
	must(t, err)
	if len(paths) != 6 || paths[4] != book || !strings.Contains(notice, "all.zip/README") {
		t.Fatalf("got %q, and noticed %q", paths, notice)
	}
	var ids []string
	for _, path := range paths[:4] {
		var rows []files.Row
		must(t, files.ReadFile(t.Context(), path, files.Options{}, collect(&rows)))
		ids = append(ids, rows[2].FallbackID)
	}
	if len(slices.Compact(ids)) != 1 {
		t.Errorf("got the ids %q", ids)
	}
}

func TestADamagedArchiveIsRefused(t *testing.T) {
	whole := zipped(t, "a.csv", cleanCSV)
	check(t, []example{
		{name: "cut", content: whole[:len(whole)-9], refused: "damaged"},
		{name: "altered", content: whole[:50] + "\x00\x01" + whole[52:], refused: "unpack it"},
		{name: "not expanded", content: zipped(t, "a.csv", cleanCSV, "b.csv", cleanCSV), refused: "archive of 2 files"},
	})
	_, err := files.Options{}.Expand([]string{save(t, "a.zip", zipped(t, "a.csv", cleanCSV, "a.csv", cleanJSON))})
	if err == nil || !strings.Contains(err.Error(), "two members") {
		t.Errorf("got %v", err)
	}
}
