package compat

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

func isObject(value json.RawMessage) bool { return bytes.HasPrefix(value, []byte("{")) }

func isArray(value json.RawMessage) bool { return bytes.HasPrefix(value, []byte("[")) }

// differences lists where got departs from want. An object may have more keys than are wanted, and the
// ignored keys may have any value, at any depth.
func differences(path string, want, got json.RawMessage, ignored []string) []string {
	var wantFields, gotFields map[string]json.RawMessage
	if isObject(want) && isObject(got) && decodeBoth(want, got, &wantFields, &gotFields) {
		var found []string
		for _, key := range slices.Sorted(maps.Keys(wantFields)) {
			if !slices.Contains(ignored, key) {
				found = append(found, differences(path+"."+key, wantFields[key], gotFields[key], ignored)...)
			}
		}
		return found
	}
	var wantItems, gotItems []json.RawMessage
	if isArray(want) && isArray(got) && decodeBoth(want, got, &wantItems, &gotItems) {
		if len(gotItems) != len(wantItems) {
			return []string{fmt.Sprintf("%s has %d items, and had %d", path, len(gotItems), len(wantItems))}
		}
		var found []string
		for i := range wantItems {
			found = append(found, differences(fmt.Sprintf("%s[%d]", path, i), wantItems[i], gotItems[i], ignored)...)
		}
		return found
	}
	var wantText, gotText *string
	sameText := decodeBoth(want, got, &wantText, &gotText) && wantText != nil && gotText != nil && *wantText == *gotText
	switch {
	case sameText || bytes.Equal(want, got):
		return nil
	case got == nil:
		return []string{path + " has gone"}
	}
	return []string{fmt.Sprintf("%s is %.200s, and was %.200s", path, got, want)}
}

func decodeBoth[T any](first, second json.RawMessage, intoFirst, intoSecond *T) bool {
	return json.Unmarshal(first, intoFirst) == nil && json.Unmarshal(second, intoSecond) == nil
}

func TestOnlyAddedKeysAreTolerated(t *testing.T) {
	const want = `{"total": "1.50", "name": "<a>", "lines": [{"n": 1, "at": "then"}]}`
	for got, expected := range map[string]string{
		`{"total":"1.50","name":"\u003ca>","lines":[{"n":1,"at":"now","new":2}],"new":3}`: "",

		`{"total":"1.5","name":"<a>","lines":[{"n":1}]}`:     `$.total is "1.5", and was "1.50"`,
		`{"total":1.50,"name":"<a>","lines":[{"n":1}]}`:      `$.total is 1.50, and was "1.50"`,
		`{"total":"1.50","name":"<a>","lines":[{"n":2}]}`:    `$.lines[0].n is 2, and was 1`,
		`{"total":"1.50","name":"<a>","lines":[{"n":1},{}]}`: `$.lines has 2 items, and had 1`,
		`{"total":"1.50","name":"<a>","lines":null}`:         `$.lines is null, and was [{"n": 1, "at": "then"}]`,
		`{"name":"<a>","lines":[{"n":1}]}`:                   `$.total has gone`,
	} {
		found := strings.Join(differences("$", []byte(want), []byte(got), []string{"at"}), "; ")
		if found != expected {
			t.Errorf("%s: found %q, want %q", got, found, expected)
		}
	}
}
