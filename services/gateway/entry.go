package gateway

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"slices"

	"github.com/danielgtaylor/huma/v2"
	jsonpatch "github.com/evanphx/json-patch/v5"

	"github.com/headroom-metering/headroom/internal/billing/invoicing"
	"github.com/headroom-metering/headroom/internal/core/catalog"
)

// This file has the JSON forms of an account's entry. The catalog's parser checks one, so that the file and the API
// can't differ, and it is passed on as it was written, so that its numbers stay exact.

// EntryJSON is an account's entry in a request, or a patch of one.
type EntryJSON struct{ json.RawMessage }

// Schema describes it in the OpenAPI document.
func (EntryJSON) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{
		Type:                 huma.TypeObject,
		AdditionalProperties: true,
		Description:          "The keys of an account in the catalog: see /v1/catalog/schema.json",
	}
}

// withoutAnswerKeys drops what an answer adds to an entry, so that one can be edited and sent back.
func (e EntryJSON) withoutAnswerKeys() (json.RawMessage, error) {
	var added struct{ Revision, Preview, Warnings json.RawMessage }
	if err := json.Unmarshal(e.RawMessage, &added); err != nil {
		return nil, catalog.EntryErrors{"the entry is not a JSON object"}
	}
	if len(added.Revision)+len(added.Preview)+len(added.Warnings) == 0 {
		return e.RawMessage, nil
	}
	return mergePatch(e.RawMessage, []byte(`{"revision": null, "preview": null, "warnings": null}`))
}

func mergePatch(entry, patch []byte) (json.RawMessage, error) {
	merged, err := jsonpatch.MergePatch(entry, patch)
	if err != nil {
		return nil, catalog.EntryErrors{"the patch can't be applied: " + err.Error()}
	}
	return merged, nil
}

// AccountEntry is an account's entry with the keys of EntryStatus beside its own.
type AccountEntry struct {
	Entry json.RawMessage
	EntryStatus
}

// EntryStatus is what an answer adds to an entry.
type EntryStatus struct {
	// Revision is 0 for an account that the catalog file holds.
	Revision int `json:"revision"`
	// Preview is set on a dry run, and Revision is then the one that the entry would become.
	Preview  *invoicing.AccountPreview `json:"preview,omitempty"`
	Warnings []invoicing.Effect        `json:"warnings,omitempty"`
}

// MarshalJSON joins the two objects. An entry is never empty.
func (a AccountEntry) MarshalJSON() ([]byte, error) {
	status, err := json.Marshal(a.EntryStatus)
	if err != nil {
		return nil, fmt.Errorf("encode the account: %w", err)
	}
	return slices.Concat(bytes.TrimSuffix(bytes.TrimSpace(a.Entry), []byte("}")), []byte(","), status[1:]), nil
}

// Schema describes it in the OpenAPI document.
func (AccountEntry) Schema(registry huma.Registry) *huma.Schema {
	schema := huma.SchemaFromType(registry, reflect.TypeFor[EntryStatus]())
	schema.AdditionalProperties = true
	schema.Description = EntryJSON{}.Schema(registry).Description
	return schema
}

// unprocessable turns the problems of an entry into an answer that lists each. It passes any other error on.
func unprocessable(err error) error {
	problems, found := errors.AsType[catalog.EntryErrors](err)
	if !found {
		return err
	}
	details := make([]error, len(problems))
	for i, problem := range problems {
		details[i] = &huma.ErrorDetail{Message: problem, Location: "body"}
	}
	return huma.NewError(http.StatusUnprocessableEntity, problems.Error(), details...)
}
