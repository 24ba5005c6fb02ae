package catalog

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"
)

func TestSchemaAndReferenceHaveTheParsersKeys(t *testing.T) {
	var schema struct {
		Defs map[string]struct {
			Properties map[string]json.RawMessage `json:"properties"`
		} `json:"$defs"`
	}
	if err := json.Unmarshal([]byte(Schema), &schema); err != nil {
		t.Fatal(err)
	}
	reference := string(must(os.ReadFile("../../../docs/catalog.md")))
	for section, keys := range sectionKeys {
		if got := sortedKeys(schema.Defs[section].Properties); !slices.Equal(got, slices.Sorted(slices.Values(keys))) {
			t.Errorf("%s: the schema has %v, and the parser %v", section, got, keys)
		}
		for _, key := range keys {
			if !strings.Contains(reference, key+"` |") {
				t.Errorf("the reference lacks %s of %s", key, section)
			}
		}
	}
}

// asJSON reads YAML as an editor does, with dates left as text. The validator takes only untyped values.
func asJSON(node *yaml.Node) any {
	node = target(node)
	switch {
	case node.Kind == yaml.MappingNode:
		fields := map[string]any{}
		for _, entry := range (&parser{budget: maxVisits}).entries(value{node: node}) {
			fields[entry.key] = asJSON(entry.node)
		}
		return fields
	case node.Kind == yaml.SequenceNode:
		var items []any
		for _, item := range node.Content {
			items = append(items, asJSON(item))
		}
		return items
	case node.Tag == "!!int" || node.Tag == "!!float":
		return json.Number(node.Value)
	}
	return node.Value
}

func TestSchemaAcceptsAFullCatalogAndRefusesMistakes(t *testing.T) {
	compiler := jsonschema.NewCompiler()
	schemaJSON := must(jsonschema.UnmarshalJSON(strings.NewReader(Schema)))
	if err := compiler.AddResource("urn:catalog", schemaJSON); err != nil {
		t.Fatal(err)
	}
	schema := must(compiler.Compile("urn:catalog"))
	for edit, valid := range map[[2]string]bool{
		{"", ""}: true, {"period:", "peroid:"}: false, {"kind: level", "kind: gauge"}: false,
		{"hold: 2m", "hold: soon"}: false,
	} {
		var document yaml.Node
		if err := yaml.Unmarshal([]byte(strings.Replace(everything, edit[0], edit[1], 1)), &document); err != nil {
			t.Fatal(err)
		}
		if err := schema.Validate(asJSON(document.Content[0])); (err == nil) != valid {
			t.Errorf("%q: got %v", edit, err)
		}
	}
}
