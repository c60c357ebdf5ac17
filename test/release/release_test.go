// Package release holds the source to what the last release exported, and to the
// files that were stored with it. testdata/release/README.md names that release.
package release

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/network/uplink"
	"github.com/iscsiboot/iscsiboot/internal/session/records"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/slp/sa"
)

const stored = "../../testdata/release/"

// keeps checks that every line of a stored list is still among lines.
func keeps(t *testing.T, list string, lines []string) {
	t.Helper()
	if os.Getenv("ISCSIBOOT_RECORD") != "" {
		if err := os.WriteFile(stored+list, []byte(strings.Join(lines, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	promised, err := os.ReadFile(stored + list)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.SplitSeq(strings.TrimSpace(string(promised)), "\n") {
		if !slices.Contains(lines, line) {
			t.Errorf("%s: this no longer holds: %s", list, line)
		}
	}
}

// values lists all that is set in v, secrets included.
func values(name string, v reflect.Value) (lines []string) {
	if v.IsZero() || !v.CanInterface() {
		return nil
	}
	switch kind := v.Kind(); {
	case kind == reflect.String:
		return []string{fmt.Sprintf("%s = %q", name, v.String())}
	case kind == reflect.Pointer:
		return values(name, v.Elem())
	case kind == reflect.Struct && v.Type().PkgPath() != "net/netip":
		for field, value := range v.Fields() {
			lines = append(lines, values(name+"."+field.Name, value)...)
		}
	case kind == reflect.Slice && v.Type().Elem().Kind() != reflect.Uint8:
		for i := range v.Len() {
			lines = append(lines, values(fmt.Sprintf("%s[%d]", name, i), v.Index(i))...)
		}
	default:
		return []string{fmt.Sprintf("%s = %v", name, v)}
	}
	return lines
}

func TestStoredFilesOpenWhole(t *testing.T) {
	for name, open := range map[string]func(path string) (any, error){
		"iscsiboot.conf": func(path string) (any, error) {
			return settings.Load(settings.Sources{File: path, Cmdline: new(""), DebianFile: os.DevNull})
		},
		"slp.reg":   func(path string) (any, error) { return sa.ReadFile(path, nil) },
		"path.json": func(path string) (any, error) { return records.Open(path) },
		"lease.json": func(path string) (any, error) {
			var record uplink.Record
			data, err := os.ReadFile(path)
			if err != nil {
				return nil, err
			}
			return &record, json.Unmarshal(data, &record)
		},
	} {
		t.Run(name, func(t *testing.T) {
			read, err := open(stored + name)
			if err != nil {
				t.Fatal(err)
			}
			lines := values("", reflect.ValueOf(read))
			if keeps(t, name+".txt", lines); slices.ContainsFunc(lines, func(l string) bool { return strings.HasPrefix(l, ".Warnings") }) {
				t.Errorf("it gets a warning:\n%s", strings.Join(lines, "\n"))
			}
		})
	}
}

func TestSettingsKeepTheirKeys(t *testing.T) {
	var names []string
	for _, k := range settings.Keys() {
		name, _, _ := strings.Cut(k.Form, "=")
		names = append(append(names, name), k.Aliases...)
	}
	keeps(t, "keys.txt", names)
}
