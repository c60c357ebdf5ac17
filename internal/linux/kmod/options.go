package kmod

import "strings"

// options is what the kernel command line says about modules. The kernel
// applies it to built-in modules only and leaves the rest to the loader.
type options struct {
	parameters map[string]string // by module, from module.parameter=value
	blacklist  map[string]bool   // not to be loaded on account of hardware
}

func parseOptions(cmdline string) options {
	o := options{parameters: make(map[string]string), blacklist: make(map[string]bool)}
	quoted := false
	words := strings.FieldsFuncSeq(cmdline, func(r rune) bool {
		quoted = quoted != (r == '"')
		return !quoted && (r == ' ' || r == '\t' || r == '\n')
	})
	for word := range words {
		if word == "--" {
			break
		}
		key, value, _ := strings.Cut(word, "=")
		if key == "modprobe.blacklist" || key == "rd.driver.blacklist" {
			for name := range strings.SplitSeq(strings.Trim(value, `"`), ",") {
				o.blacklist[Canonical(name)] = true
			}
		} else if module, _, ok := strings.Cut(key, "."); ok {
			name := Canonical(module)
			o.parameters[name] = strings.TrimSpace(o.parameters[name] + " " + word[len(module)+1:])
		}
	}
	return o
}
