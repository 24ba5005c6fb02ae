package compat

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/headroom-metering/headroom/e2e/harness"
)

// The catalog package's own tests hold the schema to the keys that the parser takes.
func TestReleasedCatalogKeysRemain(t *testing.T) {
	present := readCatalogKeys(t, harness.Start(t, nil, "catalog", "schema").Succeed())
	for _, r := range releases(t) {
		t.Run(r.name(), func(t *testing.T) {
			released := readCatalogKeys(t, r.read(t, catalogSchemaFile))
			for _, path := range slices.Sorted(maps.Keys(released)) {
				before, now := released[path], present[path]
				if now == nil {
					t.Errorf("the catalog key %s has gone", path)
					continue
				}
				for _, value := range missingFrom(now.values, before.values) {
					t.Errorf("the catalog key %s no longer takes %s", path, value)
				}
				for _, key := range missingFrom(before.required, now.required) {
					t.Errorf("the catalog key %s.%s is newly required", path, key)
				}
			}
		})
	}
}

// missingFrom returns the items of wanted that list lacks.
func missingFrom(list, wanted []string) []string {
	return slices.DeleteFunc(slices.Clone(wanted), func(item string) bool { return slices.Contains(list, item) })
}

// schema is the part of JSON Schema that the catalog's uses to describe keys.
type schema struct {
	Ref        string             `json:"$ref"`
	Defs       map[string]*schema `json:"$defs"`
	Properties map[string]*schema `json:"properties"`
	Items      *schema            `json:"items"`
	AnyOf      []*schema          `json:"anyOf"`
	Required   []string           `json:"required"`
	Enum       []json.RawMessage  `json:"enum"`
	// Type is a name or a list of names, and Others is false or a schema.
	Type   json.RawMessage `json:"type"`
	Others json.RawMessage `json:"additionalProperties"`
}

type catalogKey struct {
	// values are the JSON types and the enumerated values that the key takes.
	values []string
	// required are the keys that must be given below it.
	required []string
}

// readCatalogKeys indexes a schema by paths such as $.plans.*.charges[].price, so that the names of its
// definitions don't matter.
func readCatalogKeys(t *testing.T, text string) map[string]*catalogKey {
	t.Helper()
	root := harness.Decode[*schema](t, text)
	keys := map[string]*catalogKey{}
	var walk func(path string, s *schema)
	walk = func(path string, s *schema) {
		if s == nil {
			return
		}
		if keys[path] == nil {
			keys[path] = &catalogKey{}
		}
		key := keys[path]
		key.required = append(key.required, s.Required...)
		key.values = append(key.values, strings.FieldsFunc(string(s.Type), isPunctuation)...)
		for _, value := range s.Enum {
			key.values = append(key.values, string(value))
		}
		walk(path, root.Defs[strings.TrimPrefix(s.Ref, "#/$defs/")])
		walk(path+"[]", s.Items)
		for _, alternative := range s.AnyOf {
			walk(path, alternative)
		}
		for name, property := range s.Properties {
			walk(path+"."+name, property)
		}
		if isObject(s.Others) {
			walk(path+".*", harness.Decode[*schema](t, string(s.Others)))
		}
	}
	walk("$", root)
	if keys["$.plans.*.charges[].price"] == nil {
		t.Fatal("the schema was not understood: it has no price of a charge")
	}
	return keys
}

func isPunctuation(r rune) bool { return r < 'a' || r > 'z' }
