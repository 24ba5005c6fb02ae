// Package bustest holds what is published as JSON to its message in proto/.
package bustest

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/headroom-metering/headroom/internal/core/exact"
)

// Matches fails the test unless a T with every field filled reads strictly as
// message, which must be empty, and fills every field of it in turn.
func Matches[T any](tb testing.TB, message proto.Message) {
	tb.Helper()
	var value T
	fill(tb, reflect.ValueOf(&value).Elem())
	data, err := json.Marshal(value)
	if err == nil {
		err = protojson.Unmarshal(data, message)
	}
	if err != nil {
		tb.Fatalf("%T is not a %s: %v\n%s", value, message.ProtoReflect().Descriptor().FullName(), err, data)
	}
	checkFull(tb, message.ProtoReflect())
}

func fill(tb testing.TB, v reflect.Value) {
	tb.Helper()
	switch {
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Date(2026, 3, 1, 9, 30, 0, 5e6, time.UTC)))
	case v.Type() == reflect.TypeFor[exact.Money]():
		v.Set(reflect.ValueOf(exact.ZeroMoney(2)))
	case v.Kind() == reflect.String:
		v.SetString("1")
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(1)
	case v.CanUint():
		v.SetUint(1)
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(tb, v.Elem())
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(tb, v.Index(0))
	case v.Kind() == reflect.Map:
		key := reflect.New(v.Type().Key()).Elem()
		element := reflect.New(v.Type().Elem()).Elem()
		fill(tb, key)
		fill(tb, element)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, element)
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			if field := v.Type().Field(i); (field.IsExported() || field.Anonymous) && field.Tag.Get("json") != "-" {
				fill(tb, v.Field(i))
			}
		}
	default:
		tb.Fatalf("an event can't hold a %s", v.Type())
	}
}

func checkFull(tb testing.TB, message protoreflect.Message) {
	tb.Helper()
	if message.Descriptor().ParentFile().Package() == "google.protobuf" {
		return
	}
	fields := message.Descriptor().Fields()
	for i := range fields.Len() {
		switch field := fields.Get(i); {
		case !message.Has(field):
			tb.Errorf("%s is never published", field.FullName())
		case field.IsMap() || field.Message() == nil:
		case field.IsList():
			checkFull(tb, message.Get(field).List().Get(0).Message())
		default:
			checkFull(tb, message.Get(field).Message())
		}
	}
}
