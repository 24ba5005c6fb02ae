package clientgen

import (
	"cmp"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"
)

// typeName returns how the client spells a type, and declares it if need be.
func (g *generator) typeName(t reflect.Type) string {
	if written := writtenTypes[t.String()]; written != "" {
		return written
	}
	switch {
	case t.Kind() == reflect.Pointer:
		return "*" + g.typeName(t.Elem())
	case t == reflect.TypeFor[time.Time]():
		return "time.Time"
	case t.Implements(reflect.TypeFor[json.Marshaler]()):
		g.fail("%s has a JSON form of its own: name the client's type for it in writtenTypes", t)
	case t.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return "string"
	case t.Kind() == reflect.Struct:
		return g.declare(t, g.declareStruct)
	case t.Kind() == reflect.String && typeNames[t.String()] != "":
		return g.declare(t, g.declareEnum)
	case t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return "[]byte"
	case t.Kind() == reflect.Slice:
		return "[]" + g.typeName(t.Elem())
	case t.Kind() == reflect.Map:
		return "map[string]" + g.typeName(t.Elem())
	case t.Kind() == reflect.String, t.Kind() >= reflect.Bool && t.Kind() <= reflect.Uint64:
		return t.Kind().String()
	default:
		g.fail("the client can't hold a %s", t)
	}
	return "struct{}"
}

func (g *generator) declare(t reflect.Type, declaration func(name string, t reflect.Type) string) string {
	name := cmp.Or(typeNames[g.schemaNames[t]], typeNames[t.String()], g.schemaNames[t], t.Name())
	earlier, known := g.declared[name]
	if known && earlier != t {
		g.fail("%s and %s would both be %s: name one in typeNames", earlier, t, name)
	}
	if !known {
		g.declared[name] = t
		g.types[name] = comment(g.describe(name, t)) + declaration(name, t)
	}
	return name
}

// describe returns a type's comment, under the client's name for it.
func (g *generator) describe(name string, t reflect.Type) string {
	rest, found := strings.CutPrefix(g.sources.of(t).comments[t.Name()], t.Name()+" ")
	if !found {
		return name + " is a part of the API's messages."
	}
	return name + " " + rest
}

func (g *generator) declareEnum(name string, t reflect.Type) string {
	text := fmt.Sprintf("type %s string\n\n// The values of %[1]s. A later server may have more.\nconst (\n", name)
	for _, value := range g.sources.of(t).constants[t.Name()] {
		text += fmt.Sprintf("%s%s %[1]s = %[3]q\n", name, exported(strings.TrimPrefix(value, "headroom.market.")),
			value)
	}
	return text + ")\n"
}

// field is a field of a struct, or of one that it embeds.
type field struct {
	reflect.StructField
	owner reflect.Type
	depth int
	key   string
}

// fields lists those that encoding/json would see, in its order, before any hides another.
func fields(t reflect.Type, depth int) (found []field) {
	for f := range t.Fields() {
		key, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		switch {
		case key == "-" || !f.IsExported() && !f.Anonymous:
		case f.Anonymous && key == "" && !slices.Contains(embeddedTypes, f.Type.String()):
			found = append(found, fields(f.Type, depth+1)...)
		default:
			found = append(found, field{f, t, depth, cmp.Or(key, f.Name)})
		}
	}
	return found
}

func (g *generator) declareStruct(name string, t reflect.Type) string {
	text := "type " + name + " struct {\n"
	all := fields(t, 0)
	for _, f := range all {
		if slices.ContainsFunc(all, func(other field) bool { return other.key == f.key && other.depth < f.depth }) {
			continue
		}
		kind := writtenTypes[f.owner.String()+"."+f.Name]
		if kind == "" {
			kind = g.typeName(f.Type)
		}
		if f.Anonymous && f.Tag.Get("json") == "" {
			text += kind + "\n"
			continue
		}
		description := cmp.Or(sentence(f.Tag.Get("doc")), g.sources.of(f.owner).comments[f.owner.Name()+"."+f.Name])
		if values := f.Tag.Get("enum"); values != "" && kind == "string" {
			description += " One of: " + strings.ReplaceAll(values, ",", ", ") + "."
		}
		// A field is named after its key, which a release keeps, and not after the server's field.
		goName := exported(f.key)
		if strings.HasPrefix(description, f.Name+" ") {
			description = goName + strings.TrimPrefix(description, f.Name)
		}
		text += fmt.Sprintf("%s%s %s `json:%q`\n", comment(description), goName, kind, cmp.Or(f.Tag.Get("json"), f.key))
	}
	return text + "}\n"
}
