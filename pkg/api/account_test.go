package api_test

import (
	"encoding/json"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/internal/core/catalog"
	"github.com/headroom-metering/headroom/pkg/api"
)

// schema is as much of a JSON Schema as says which keys there are.
type schema struct {
	Ref        string             `json:"$ref"`
	Defs       map[string]*schema `json:"$defs"`
	Properties map[string]*schema
	Items      *schema
	// AdditionalProperties is false, or the schema of a map's values.
	AdditionalProperties json.RawMessage
}

func TestAnEntryHasExactlyTheKeysOfTheCatalog(t *testing.T) {
	var root schema
	if err := json.Unmarshal([]byte(catalog.Schema), &root); err != nil {
		t.Fatal(err)
	}
	var compare func(path string, s *schema, goType reflect.Type)
	compare = func(path string, s *schema, goType reflect.Type) {
		if s.Ref != "" {
			s = root.Defs[strings.TrimPrefix(s.Ref, "#/$defs/")]
		}
		var values schema
		switch {
		case s.Items != nil:
			compare(path+"[]", s.Items, goType.Elem())
		case json.Unmarshal(s.AdditionalProperties, &values) == nil:
			compare(path+".*", &values, goType.Elem())
		case s.Properties != nil:
			keys := []string{}
			for field := range goType.Fields() {
				key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
				keys = append(keys, key)
				if s.Properties[key] != nil {
					compare(path+"."+key, s.Properties[key], field.Type)
				} else if key != "-" {
					t.Errorf("the catalog has no %s.%s", path, key)
				}
			}
			for key := range s.Properties {
				if !slices.Contains(keys, key) {
					t.Errorf("%s lacks %s.%s", goType, path, key)
				}
			}
		}
	}
	compare("account", root.Defs["account"], reflect.TypeFor[api.AccountEntry]())
}

func TestAnAccountKeepsItsDigitsAndUnknownKeys(t *testing.T) {
	var account api.Account
	err := json.Unmarshal([]byte(`{"later": {"n": 1}, "plan": 9.10, "tax": 19.000000000000000001e0, "end": null,
		"billing": {"name": "A \"1\" true", "address": {"postcode":10115}},
		"market": [{"resource": "vcpu", "reserve": true}, {"resource": "gpu", "reserve": "true"}], "revision": 3}`),
		&account)
	if err != nil || account.Revision != 3 || !account.Entry.Market[0].Reserve {
		t.Fatalf("read %+v, %v", account, err)
	}
	const want = `{"plan":"9.10","tax":"19.000000000000000001e0",` +
		`"billing":{"name":"A \"1\" true","address":{"postcode":"10115"}},` +
		`"market":[{"resource":"vcpu","reserve":"true"},{"resource":"gpu","reserve":"true"}],` +
		`"later":{"n":1},"revision":3}`
	if written, err := json.Marshal(account); string(written) != want {
		t.Errorf("wrote %s, %v", written, err)
	}
}

func TestAPatchSetsAndRemoves(t *testing.T) {
	patch := api.AccountPatch{
		Set:    api.AccountEntry{Tax: "21", Discounts: []api.Discount{}, Overrides: api.Overrides{Minimum: "5"}},
		Remove: []string{"end", "overrides.fee", "billing.address.city"},
	}
	const want = `{"billing":{"address":{"city":null}},"discounts":[],"end":null,` +
		`"overrides":{"fee":null,"minimum":"5"},"tax":"21"}`
	if written, err := json.Marshal(patch); string(written) != want {
		t.Errorf("wrote %s, %v", written, err)
	}
}

func TestOptionsBecomeHeadersAndParameters(t *testing.T) {
	c, server := serve(t, api.Options{}, answer(200, `{"revision": 4}`))
	_, cancelErr := c.CancelSubscription(t.Context(), "acme", api.CancelRequest{}, api.IfMatch(3), api.DryRun())
	_, putErr := c.PutAccount(t.Context(), "acme", api.AccountEntry{}, api.IfAbsent())
	got := server.seen(func(r *http.Request) string {
		return strings.Join([]string{uri(r), r.Header.Get("If-Match"), r.Header.Get("If-None-Match"), key(r)}, "|")
	})
	want := []string{`/v1/accounts/acme/cancel?dry_run=true|"3"||`, `/v1/accounts/acme||*|`}
	if cancelErr != nil || putErr != nil || !slices.Equal(got, want) {
		t.Errorf("sent %q: %v, %v", got, cancelErr, putErr)
	}
}
