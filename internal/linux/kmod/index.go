package kmod

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
)

// An image keeps its modules in Dir, each as NAME.ko, beside IndexFile.
const (
	Dir       = "/lib/iscsiboot/modules"
	IndexFile = Dir + "/index"
)

// Index describes a set of modules. All names in it are canonical.
type Index struct {
	Kernel  string // the release that the modules were built for
	Modules map[string]Module
	Aliases []Alias
}

// Module says what has to be loaded around one module.
type Module struct {
	Builtin bool
	Network bool     // drives a network card, or a bus that may hold one
	Needs   []string // modules whose symbols it uses
	// Soft dependencies are names or aliases. It loads without them.
	Before, After []string
}

// Alias is another name for a module, or a pattern for the devices it drives.
type Alias struct{ Pattern, Module string }

// Canonical spells a name or alias as the index does. Linux treats "-" and "_"
// as the same, except in a pattern's character range.
func Canonical(name string) string {
	b := []byte(name)
	inRange := false
	for i, c := range b {
		switch {
		case c == '[' || c == ']':
			inRange = c == '['
		case c == '-' && !inRange:
			b[i] = '_'
		}
	}
	return string(b)
}

// Resolve returns the module called name, or else those that answer to it.
func (x *Index) Resolve(name string) []string {
	name = Canonical(name)
	if _, ok := x.Modules[name]; ok {
		return []string{name}
	}
	var found []string
	for _, a := range x.Aliases {
		if matches(a.Pattern, name) && !slices.Contains(found, a.Module) {
			found = append(found, a.Module)
		}
	}
	return found
}

func matches(pattern, name string) bool {
	// Every device is tried against thousands of patterns, and nearly all of
	// them differ before the first wildcard.
	for i := range len(pattern) {
		if c := pattern[i]; c == '*' || c == '?' || c == '[' {
			// A firmware string may hold a slash, at which "*" would stop.
			ok, _ := path.Match(strings.ReplaceAll(pattern[i:], "/", "|"), strings.ReplaceAll(name[i:], "/", "|"))
			return ok
		} else if i == len(name) || c != name[i] {
			return false
		}
	}
	return len(pattern) == len(name)
}

// Encode returns the text of IndexFile: one fact a line, in a fixed order.
func (x *Index) Encode() []byte {
	b := fmt.Appendf(nil, "kernel %s\n", x.Kernel)
	for _, name := range slices.Sorted(maps.Keys(x.Modules)) {
		m := x.Modules[name]
		kind := "module"
		if m.Builtin {
			kind = "builtin"
		} else if m.Network {
			kind = "network"
		}
		b = fmt.Appendf(b, "%s %s\n", kind, name)
		list := func(key string, others []string) {
			for _, other := range others {
				b = fmt.Appendf(b, "%s %s %s\n", key, name, other)
			}
		}
		list("needs", m.Needs)
		list("before", m.Before)
		list("after", m.After)
	}
	for _, a := range x.Aliases {
		b = fmt.Appendf(b, "alias %s %s\n", a.Module, a.Pattern)
	}
	return b
}

// parseIndex is the inverse of Encode.
func parseIndex(text []byte) (*Index, error) {
	x := &Index{Modules: make(map[string]Module)}
	for line := range strings.Lines(string(text)) {
		key, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		name, value, _ := strings.Cut(rest, " ")
		if key == "alias" {
			x.Aliases = append(x.Aliases, Alias{Pattern: value, Module: name})
			continue
		}
		m := x.Modules[name]
		switch key {
		case "kernel":
			x.Kernel = rest
			continue
		case "module", "builtin", "network":
			m.Builtin, m.Network = key == "builtin", key == "network"
		case "needs":
			m.Needs = append(m.Needs, value)
		case "before":
			m.Before = append(m.Before, value)
		case "after":
			m.After = append(m.After, value)
		default:
			return nil, fmt.Errorf("the module index is damaged at %.60q; build the image again", line)
		}
		x.Modules[name] = m
	}
	return x, nil
}
