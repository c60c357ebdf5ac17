package jsonlite

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
)

// maxDepth is far above that of any record.
const maxDepth = 32

var errSyntax = errors.New("jsonlite: malformed JSON")

// Unmarshal fills what pointer points to. Unknown keys are passed over, so that
// an older agent can read a newer one's records.
func Unmarshal(data []byte, pointer any) error {
	d := decoder{string(data)}
	if err := d.value(reflect.ValueOf(pointer).Elem(), 0); err != nil {
		return err
	}
	if d.skipSpace(); d.rest != "" {
		return errSyntax
	}
	return nil
}

type decoder struct{ rest string }

func (d *decoder) skipSpace() { d.rest = strings.TrimLeft(d.rest, " \t\r\n") }

// take consumes token if that comes next.
func (d *decoder) take(token string) (ok bool) {
	d.skipSpace()
	d.rest, ok = strings.CutPrefix(d.rest, token)
	return ok
}

// value reads into v, or into nothing if v is the zero Value.
func (d *decoder) value(v reflect.Value, depth int) error {
	if d.take("null") {
		return nil
	}
	if v.Kind() == reflect.Pointer {
		v.Set(reflect.New(v.Type().Elem()))
		v = v.Elem()
	}
	fits := func(kind reflect.Kind) bool { return depth < maxDepth && (!v.IsValid() || v.Kind() == kind) }
	switch {
	case strings.HasPrefix(d.rest, `"`):
		s, err := d.string()
		if err != nil || !v.IsValid() {
			return err
		}
		return setString(v, s)
	case fits(reflect.Struct) && d.take("{"):
		return d.list("}", func() error { return d.member(v, depth) })
	case fits(reflect.Slice) && d.take("["):
		if !v.IsValid() {
			return d.list("]", func() error { return d.value(v, depth+1) })
		}
		v.Set(reflect.MakeSlice(v.Type(), 0, 0))
		return d.list("]", func() error {
			v.Set(reflect.Append(v, reflect.Zero(v.Type().Elem())))
			return d.value(v.Index(v.Len()-1), depth+1)
		})
	}
	end := strings.IndexAny(d.rest+",", ",:[]{} \t\r\n")
	literal := d.rest[:end]
	d.rest = d.rest[end:]
	return setLiteral(v, literal)
}

func (d *decoder) list(closing string, item func() error) error {
	for first := true; !d.take(closing); first = false {
		if !first && !d.take(",") {
			return errSyntax
		}
		if err := item(); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) member(object reflect.Value, depth int) error {
	key, err := d.string()
	if err != nil || !d.take(":") {
		return errSyntax
	}
	var field reflect.Value
	if object.IsValid() {
		for _, m := range members(object) {
			if m.name == key {
				field = m.value
			}
		}
	}
	return d.value(field, depth+1)
}

// string relies on Go's escapes including all that [Marshal] writes.
func (d *decoder) string() (string, error) {
	d.skipSpace()
	quoted, err := strconv.QuotedPrefix(d.rest)
	if err != nil || quoted[0] != '"' {
		return "", errSyntax
	}
	d.rest = d.rest[len(quoted):]
	return strconv.Unquote(quoted)
}

func setString(v reflect.Value, s string) error {
	// encoding.TextUnmarshaler would link that method of every type, time.Time's among them.
	switch target := v.Addr().Interface().(type) {
	case *netip.Addr:
		return target.UnmarshalText([]byte(s))
	case *netip.Prefix:
		return target.UnmarshalText([]byte(s))
	}
	switch {
	case v.Kind() == reflect.String:
		v.SetString(s)
		return nil
	case isBytes(v):
		b, err := base64.StdEncoding.DecodeString(s)
		v.SetBytes(b)
		return err
	}
	return fmt.Errorf("jsonlite: a string is no %v", v.Type())
}

func setLiteral(v reflect.Value, literal string) error {
	switch {
	case literal == "":
		return errSyntax
	case !v.IsValid():
		return nil
	case v.Kind() == reflect.Bool && (literal == "true" || literal == "false"):
		v.SetBool(literal == "true")
		return nil
	case v.CanInt():
		n, err := strconv.ParseInt(literal, 10, v.Type().Bits())
		v.SetInt(n)
		return err
	case v.CanUint():
		n, err := strconv.ParseUint(literal, 10, v.Type().Bits())
		v.SetUint(n)
		return err
	}
	return fmt.Errorf("jsonlite: %.20s is no %v", literal, v.Type())
}
