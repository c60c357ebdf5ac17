// Package jsonlite writes and reads the JSON of plain structs as encoding/json
// does, at a tenth of its cost to the agent's size. It knows booleans, integers,
// strings, slices, pointers, structs with the tags "-" and omitempty, netip's
// Addr and Prefix and, for writing, other text marshalers and maps with string keys.
//
// It reads only what iscsiboot wrote itself: keys match exactly.
package jsonlite

import (
	"encoding"
	"encoding/base64"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// Marshal returns v as one line of JSON.
func Marshal(v any) ([]byte, error) { return appendValue(nil, reflect.ValueOf(v)) }

func appendValue(b []byte, v reflect.Value) ([]byte, error) {
	kind := v.Kind()
	if !v.IsValid() || (kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Map) && v.IsNil() {
		return append(b, "null"...), nil
	}
	if m, ok := v.Interface().(encoding.TextMarshaler); ok {
		text, err := m.MarshalText()
		return appendString(b, string(text)), err
	}
	switch {
	case kind == reflect.Bool:
		return strconv.AppendBool(b, v.Bool()), nil
	case v.CanInt():
		return strconv.AppendInt(b, v.Int(), 10), nil
	case v.CanUint():
		return strconv.AppendUint(b, v.Uint(), 10), nil
	case kind == reflect.String:
		return appendString(b, v.String()), nil
	case kind == reflect.Pointer:
		return appendValue(b, v.Elem())
	case isBytes(v):
		return appendString(b, base64.StdEncoding.EncodeToString(v.Bytes())), nil
	case kind == reflect.Slice:
		items := make([]member, v.Len())
		for i := range items {
			items[i].value = v.Index(i)
		}
		return appendMembers(b, "[]", items)
	case kind == reflect.Struct:
		return appendMembers(b, "{}", slices.DeleteFunc(members(v), member.omitted))
	case kind == reflect.Map && v.Type().Key() == reflect.TypeFor[string]():
		var keys []string
		for _, key := range v.MapKeys() {
			keys = append(keys, key.String())
		}
		slices.Sort(keys)
		entries := make([]member, len(keys))
		for i, key := range keys {
			entries[i] = member{name: key, value: v.MapIndex(reflect.ValueOf(key))}
		}
		return appendMembers(b, "{}", entries)
	}
	return nil, fmt.Errorf("jsonlite: cannot write a %v", v.Type())
}

func isBytes(v reflect.Value) bool {
	return v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8
}

// member is a field of an object, or an item of an array.
type member struct {
	name      string
	value     reflect.Value
	omitEmpty bool
}

func (m member) omitted() bool {
	switch m.value.Kind() {
	case reflect.Struct:
		return false
	case reflect.Slice, reflect.Map:
		return m.omitEmpty && m.value.Len() == 0
	}
	return m.omitEmpty && m.value.IsZero()
}

// members lists a struct's fields, with those of embedded structs in their place.
func members(v reflect.Value) []member {
	var list []member
	for i := range v.NumField() {
		field := v.Type().Field(i)
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case name == "" && field.Anonymous && field.Type.Kind() == reflect.Struct:
			list = append(list, members(v.Field(i))...)
		case name == "-" || !field.IsExported():
		case name == "":
			name = field.Name
			fallthrough
		default:
			list = append(list, member{name, v.Field(i), options == "omitempty"})
		}
	}
	return list
}

func appendMembers(b []byte, brackets string, list []member) (_ []byte, err error) {
	b = append(b, brackets[0])
	for i, m := range list {
		if i > 0 {
			b = append(b, ',')
		}
		if brackets == "{}" {
			b = append(appendString(b, m.name), ':')
		}
		if b, err = appendValue(b, m.value); err != nil {
			return nil, err
		}
	}
	return append(b, brackets[1]), nil
}

// appendString escapes more than JSON demands, since the output may go to a console.
func appendString(b []byte, s string) []byte {
	b = append(b, '"')
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r <= 0xffff && !strconv.IsPrint(r):
			b = fmt.Appendf(b, `\u%04x`, r)
		default:
			b = append(b, string(r)...)
		}
	}
	return append(b, '"')
}
