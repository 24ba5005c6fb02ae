package files

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
)

const maxManifestBytes = 16 << 20

// manifest lists the parts of one version of one period's export.
type manifest struct {
	file  *entry
	parts []location
	// export is the same for the versions of one period's export. version is empty if each overwrites the last.
	export, version string
	// dataset is Azure's kind of data, such as ActualCost.
	dataset string
	// rank orders the versions. It is empty if nothing shows the order.
	rank string
}

// latestRank is above any time.
const latestRank = "latest"

// manifestDocument has what the manifests of AWS and Azure say about their files.
type manifestDocument struct {
	// A legacy Cost and Usage Report.
	ReportKeys    []string `json:"reportKeys"`
	Account       string   `json:"account"`
	Bucket        string   `json:"bucket"`
	ReportName    string   `json:"reportName"`
	AssemblyID    string   `json:"assemblyId"`
	BillingPeriod struct {
		Start string `json:"start"`
	} `json:"billingPeriod"`
	// AWS Data Exports.
	DataFiles []string `json:"dataFiles"`
	ExportARN string   `json:"exportArn"`
	// Azure.
	Blobs []struct {
		Name string `json:"blobName"`
	} `json:"blobs"`
	ExportConfig struct {
		ResourceID string `json:"resourceId"`
		Type       string `json:"type"`
	} `json:"exportConfig"`
	RunInfo struct {
		RunID         string `json:"runId"`
		StartDate     string `json:"startDate"`
		SubmittedTime string `json:"submittedTime"`
	} `json:"runInfo"`
}

// readManifest returns nil for JSON that is no export's manifest.
func readManifest(file *entry, content io.Reader) (*manifest, error) {
	text, err := io.ReadAll(io.LimitReader(content, maxManifestBytes))
	if err != nil {
		return nil, err
	}
	var d manifestDocument
	err = json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(text, []byte(byteOrderMark)))).Decode(&d)
	// A member of another type is one of a format that only shares its name. The others have been decoded.
	if _, mistyped := errors.AsType[*json.UnmarshalTypeError](err); err != nil && !mistyped {
		return nil, fmt.Errorf("the manifest can't be read: %w", err)
	}
	if d.ReportKeys == nil && d.DataFiles == nil && d.Blobs == nil {
		return nil, nil
	}
	m := &manifest{file: file, dataset: d.ExportConfig.Type}
	for _, name := range slices.Concat(d.ReportKeys, d.DataFiles) {
		m.parts = append(m.parts, locate(name))
	}
	for _, blob := range d.Blobs {
		m.parts = append(m.parts, locate(blob.Name))
	}
	m.export = file.path
	if len(m.parts) == 0 {
		return m, nil
	}
	first := m.parts[0]
	period := cmp.Or(first.period, d.BillingPeriod.Start, d.RunInfo.StartDate)
	if period == "" {
		return m, nil
	}
	m.version = cmp.Or(first.version(), d.AssemblyID, d.RunInfo.RunID)
	// Two of Azure's exports of one scope hold the same charges, whatever they are named.
	scope, _, _ := strings.Cut(strings.ToLower(d.ExportConfig.ResourceID), "/providers/microsoft.costmanagement/")
	m.export = strings.Join([]string{
		d.Account, d.Bucket, d.ReportName, d.ExportARN, cmp.Or(scope, first.export), period,
	}, " ")
	switch submitted, err := time.Parse(time.RFC3339, d.RunInfo.SubmittedTime); {
	case err == nil:
		m.rank = submitted.UTC().Format("20060102150405.000000000")
	case d.Blobs == nil && m.version != "" && !file.place.endsIn(strings.Split(m.version, "/")):
		m.rank = latestRank // AWS keeps a copy of the latest manifest above the versions.
	default:
		m.rank = digitsOf(deliveryTime.FindString(m.version))
	}
	return m, nil
}

// holdsCosts is false for Azure's price sheets and the like, which it delivers beside the costs.
func (m *manifest) holdsCosts() bool {
	return m.dataset == "" || m.dataset == "Usage" || strings.HasSuffix(m.dataset, "Cost")
}
