package image

import (
	"debug/elf"
	"errors"
	"io"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/linux/kmod"
)

// modinfo holds the values of each key of a .modinfo section.
type modinfo map[string][]string

func parseModinfo(r io.ReaderAt) (modinfo, error) {
	f, err := elf.NewFile(r)
	if err != nil {
		return nil, err
	}
	section := f.Section(".modinfo")
	if section == nil {
		return nil, errors.New("it has no .modinfo section")
	}
	data, err := section.Data()
	if err != nil {
		return nil, err
	}
	info := make(modinfo)
	for record := range strings.SplitSeq(string(data), "\x00") {
		if key, value, _ := strings.Cut(record, "="); value != "" {
			info[key] = append(info[key], value)
		}
	}
	return info, nil
}

func (info modinfo) aliases(module string) []kmod.Alias {
	var aliases []kmod.Alias
	for _, pattern := range info["alias"] {
		aliases = append(aliases, kmod.Alias{Pattern: kmod.Canonical(pattern), Module: module})
	}
	return aliases
}

// module returns the dependencies that info states.
func (info modinfo) module() kmod.Module {
	var m kmod.Module
	for _, list := range info["depends"] {
		m.Needs = append(m.Needs, strings.Split(kmod.Canonical(list), ",")...)
	}
	// A weak dependency is one that the module would ask modprobe for when it meets the need.
	for _, name := range info["weakdep"] {
		m.Before = append(m.Before, kmod.Canonical(name))
	}
	for _, line := range info["softdep"] {
		list := &m.Before
		for word := range strings.FieldsSeq(line) {
			switch word {
			case "pre:":
				list = &m.Before
			case "post:":
				list = &m.After
			default:
				*list = append(*list, kmod.Canonical(word))
			}
		}
	}
	return m
}
