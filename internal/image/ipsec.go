package image

import (
	"bytes"
	"debug/elf"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/ipsec"
	"github.com/iscsiboot/iscsiboot/internal/system/rootfs"
)

// libraryDirs are where the loader looks without a cache, and charon's own.
var libraryDirs = []string{"/usr/lib/ipsec", "/lib/*-linux-gnu*", "/usr/lib/*-linux-gnu*", "/lib64", "/usr/lib64", "/lib", "/usr/lib"}

// addESP adds the modules for ESP, and those of its algorithms that the kernel has.
func (s *selection) addESP() error {
	for _, name := range strings.Fields(ipsec.Modules) {
		if _, known := s.tree.known.Modules[name]; known {
			if err := s.add(name); err != nil {
				return err
			}
		} else if name == "xfrm_user" || name == "esp4" {
			return fmt.Errorf("%s has no module %s, which IPsec needs; install the kernel's extra modules", s.tree.dir, name)
		}
	}
	return nil
}

// machine returns what the modules are for, or EM_NONE if all are built in.
func (s *selection) machine() elf.Machine {
	for _, data := range s.data {
		if f, err := elf.NewFile(bytes.NewReader(data)); err == nil {
			return f.Machine
		}
	}
	return elf.EM_NONE
}

// programs gathers programs and their libraries, for one kind of machine.
type programs struct {
	files   map[string]file
	roots   []string
	machine elf.Machine // EM_NONE until it is known
}

// addCharon adds strongSwan's IKE daemon, taking each file from root or else from the host.
func addCharon(files map[string]file, root string, kernel elf.Machine) error {
	p := &programs{files: files, roots: []string{root, "/"}}
	for _, name := range slices.Concat([]string{ipsec.Charon}, ipsec.Plugins(), []string{ipsec.Unwinder}) {
		if err := p.add(name); err != nil {
			return fmt.Errorf("%w; for --ipsec, install strongSwan (on Debian, strongswan-charon) in %s", err, root)
		}
	}
	if kernel != elf.EM_NONE && !runs(kernel, p.machine) {
		return fmt.Errorf("%s is for %v, but the kernel is for %v; install the kernel's kind of strongSwan in %s", ipsec.Charon, p.machine, kernel, root)
	}
	return nil
}

// add takes a path, or the name of a library.
func (p *programs) add(name string) error {
	for _, root := range p.roots {
		for _, candidate := range places(root, name) {
			if _, ok := p.files[candidate[1:]]; ok {
				return nil
			}
			source, _ := rootfs.Resolve(root, candidate) // if there is none, reading fails
			data, err := os.ReadFile(source)
			if err != nil {
				continue
			}
			if f, err := elf.NewFile(bytes.NewReader(data)); err == nil && (p.machine == elf.EM_NONE || f.Machine == p.machine) {
				p.files[candidate[1:]], p.machine = file{data, 0o755}, f.Machine
				return p.addNeeds(f)
			}
		}
	}
	return fmt.Errorf("there is no %s", name)
}

func places(root, name string) (found []string) {
	if path.IsAbs(name) {
		return []string{name}
	}
	for _, dir := range libraryDirs {
		matches, _ := filepath.Glob(filepath.Join(root, dir)) // the patterns are sound
		for _, match := range matches {
			found = append(found, path.Join(path.Dir(dir), filepath.Base(match), name))
		}
	}
	return found
}

func (p *programs) addNeeds(f *elf.File) error {
	needs, err := f.ImportedLibraries()
	if err != nil {
		return err
	}
	for _, prog := range f.Progs {
		if prog.Type == elf.PT_INTERP {
			loader, err := io.ReadAll(prog.Open())
			if err != nil {
				return err
			}
			needs = append(needs, strings.TrimRight(string(loader), "\x00"))
		}
	}
	for _, name := range needs {
		if err := p.add(name); err != nil {
			return err
		}
	}
	return nil
}
