package gateway

import (
	"bytes"
	"fmt"
	"mime"
	"net/http"
	"reflect"
	"strconv"
	"strings"

	"github.com/headroom-metering/headroom/internal/auth"
	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/httpapi"
	"github.com/headroom-metering/headroom/internal/ingest/files"
)

// maxRecords bounds the records of one request, and so the refusals in its answer.
const maxRecords = 250_000

// Receipt answers a request that carried records.
type Receipt struct {
	// Accepted records are on disk.
	Accepted int       `json:"accepted"`
	Rejected []Refusal `json:"rejected"`
}

// Refusal says why one record of a request was not accepted.
type Refusal struct {
	Index  int    `json:"index"`
	Reason string `json:"reason"`
}

var usageBody = httpapi.Raw{
	Takes:   []string{"application/json", "application/x-ndjson", "text/csv", "application/x-protobuf"},
	Request: reflect.TypeFor[[]usage.Document](), Answer: reflect.TypeFor[Receipt](),
	Flags: map[string]string{"backfill": "The records are history, and raise no live alert"},
}

func (g *gateway) usageRoutes() {
	route := httpapi.Route{
		ID:      "send-usage",
		Pattern: "POST /v1/usage",
		Summary: "Store usage records",
		Effect:  httpapi.Resumable,
		Roles:   []auth.Role{auth.Agent},
	}
	g.router.HandleRaw(route, usageBody, func(w http.ResponseWriter, request *http.Request) error {
		return g.intake.receive(w, request, func(d *upload) error {
			receipt, err := storeUsage(request, d, nil)
			if err == nil {
				receipt.write(w)
			}
			return err
		})
	})
}

// storeUsage stores a request's records. check, if set, may refuse any of them.
func storeUsage(request *http.Request, d *upload, check func(*usage.Record) error) (receipt Receipt, err error) {
	if flag := request.URL.Query().Get("backfill"); flag != "" {
		d.Backfill, err = strconv.ParseBool(flag)
		if err != nil {
			return receipt, httpapi.Status(http.StatusBadRequest,
				fmt.Sprintf("backfill is %q, not true or false", flag))
		}
	}
	ctx := request.Context()
	receipt.Rejected = []Refusal{}
	err = readUsage(request.Header.Get("Content-Type"), d.body, func(index int, record *usage.Record, err error) {
		if err == nil && check != nil {
			err = check(record)
		}
		if err == nil {
			err = d.add(ctx, record)
		}
		if err != nil {
			receipt.Rejected = append(receipt.Rejected, Refusal{index, err.Error()})
		}
	})
	if err != nil {
		return receipt, httpapi.Status(http.StatusBadRequest, err.Error())
	}
	receipt.Accepted = d.added
	return receipt, d.commit(ctx)
}

func (r Receipt) write(w http.ResponseWriter) {
	status := http.StatusOK
	if r.Accepted == 0 && len(r.Rejected) > 0 {
		status = http.StatusBadRequest
	}
	httpapi.WriteJSON(w, status, r)
}

var errTooMany = fmt.Errorf("a request may hold at most %d records", maxRecords)

// readUsage picks the format by media type. If that says nothing, as with curl's default, it looks at the body.
func readUsage(contentType string, body []byte, visit func(int, *usage.Record, error)) error {
	kind, _, _ := mime.ParseMediaType(contentType) // an unreadable type counts as none
	text := bytes.TrimLeft(body, " \t\r\n\ufeff")
	read := files.ReadCSV
	switch count, err := usage.CountBatch(body); {
	case strings.Contains(kind, "protobuf"),
		count > 0 && !strings.Contains(kind, "json") && !strings.HasPrefix(kind, "text/"):
		if err == nil && count > maxRecords {
			return errTooMany
		}
		return usage.ReadBatch(body, visit)
	case strings.Contains(kind, "json"), kind != "text/csv" && len(text) > 0 && (text[0] == '[' || text[0] == '{'):
		read = files.ReadJSON
	}
	return read(body, func(row files.Row) error {
		if row.Index == maxRecords {
			return errTooMany
		}
		visit(row.Index, &row.Record, row.Err)
		return nil
	})
}
