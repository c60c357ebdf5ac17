package image

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/linux/kmod"
)

// tree is the module directory of one kernel on the build host. Facts come
// from each module's .modinfo section; depmod's files, if any, save searching.
type tree struct {
	dir     string
	paths   map[string]string // module name to file, relative to dir
	known   kmod.Index        // every module's name, and the aliases found so far
	builtin []kmod.Alias
	scanned map[string]bool // modules whose aliases are known
}

var libDirs = []string{"lib", "usr/lib"}

// findKernel returns the module directory of version. With no version it
// takes the running kernel, or else the only one there is.
func findKernel(root, version, running string) (string, error) {
	dirs := make(map[string]string)
	for _, lib := range slices.Backward(libDirs) {
		parent := filepath.Join(root, lib, "modules")
		entries, _ := os.ReadDir(parent) // one of the two is often absent
		for _, e := range entries {
			dir := filepath.Join(parent, e.Name())
			if info, err := os.Stat(dir); err == nil && info.IsDir() {
				dirs[e.Name()] = dir
			}
		}
	}
	versions := slices.Sorted(maps.Keys(dirs))
	switch {
	case len(versions) == 0:
		return "", fmt.Errorf("%s has no kernel in lib/modules or usr/lib/modules; install one, or give --root", root)
	case dirs[version] != "":
		return dirs[version], nil
	case version != "":
		return "", fmt.Errorf("%s has no modules for Linux %s; --kernel-version may be %s", root, version, strings.Join(versions, ", "))
	case len(versions) == 1:
		return dirs[versions[0]], nil
	case dirs[running] != "":
		return dirs[running], nil
	}
	return "", fmt.Errorf("%s has several kernels; give --kernel-version, one of %s", root, strings.Join(versions, ", "))
}

// moduleName returns the name of the module in file, or "" if it is none.
func moduleName(file string) string {
	base := path.Base(file)
	for _, suffix := range suffixes {
		if name, ok := strings.CutSuffix(base, ".ko"+suffix); ok {
			return kmod.Canonical(name)
		}
	}
	return ""
}

func openTree(dir string) (*tree, error) {
	t := &tree{dir: dir, paths: make(map[string]string), scanned: make(map[string]bool)}
	t.known.Modules = make(map[string]kmod.Module)
	err := fs.WalkDir(os.DirFS(dir), ".", func(file string, _ fs.DirEntry, err error) error {
		// Of two modules with one name, depmod takes the one that was added to the kernel's own.
		if name := moduleName(file); name != "" && (t.paths[name] == "" || !strings.HasPrefix(file, "kernel/")) {
			t.paths[name] = file
			t.known.Modules[name] = kmod.Module{}
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("list the modules in %s: %w", dir, err)
	}
	var errs []error
	records := func(file, separator string) []string {
		text, err := os.ReadFile(filepath.Join(dir, file))
		if !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
		return strings.Split(string(text), separator)
	}
	for _, line := range records("modules.dep", "\n") {
		file, _, _ := strings.Cut(line, ":")
		if name := moduleName(file); t.paths[name] != "" && t.paths[name] != file && exists(filepath.Join(dir, file)) {
			t.paths[name] = file
		}
	}
	for _, file := range records("modules.builtin", "\n") {
		if name := moduleName(file); name != "" {
			t.known.Modules[name] = kmod.Module{Builtin: true}
		}
	}
	for _, record := range records("modules.builtin.modinfo", "\x00") {
		name, pattern, ok := strings.Cut(record, ".alias=")
		if name = kmod.Canonical(name); ok && t.known.Modules[name].Builtin {
			t.builtin = append(t.builtin, kmod.Alias{Pattern: kmod.Canonical(pattern), Module: name})
		}
	}
	t.known.Aliases = slices.Clone(t.builtin)
	for _, line := range records("modules.alias", "\n") {
		if f := strings.Fields(line); len(f) == 3 && f[0] == "alias" && t.paths[f[2]] != "" {
			t.known.Aliases = append(t.known.Aliases, kmod.Alias{Pattern: kmod.Canonical(f[1]), Module: f[2]})
			t.scanned[f[2]] = true
		}
	}
	if len(t.scanned) > 0 {
		for name := range t.paths {
			t.scanned[name] = true
		}
	}
	return t, errors.Join(errs...)
}

func exists(file string) bool {
	_, err := os.Stat(file)
	return err == nil
}

// resolve returns the modules that answer to a name or alias. Where depmod has
// not run, it looks for an alias in the modules whose path holds within.
func (t *tree) resolve(name, within string) []string {
	if _, ok := t.known.Modules[kmod.Canonical(name)]; !ok {
		for module, file := range t.paths {
			if !t.scanned[module] && strings.Contains(file, within) {
				t.scanned[module] = true
				t.known.Aliases = append(t.known.Aliases, t.peek(module).aliases(module)...)
			}
		}
	}
	return slices.Sorted(slices.Values(t.known.Resolve(name)))
}

// peek reads no more of a module than it must. A damaged one has no facts: it
// is reported only if it is needed.
func (t *tree) peek(name string) modinfo {
	if !strings.HasSuffix(t.paths[name], ".ko") {
		_, info, _ := t.read(name)
		return info
	}
	f, err := os.Open(filepath.Join(t.dir, t.paths[name]))
	if err != nil {
		return nil
	}
	defer f.Close()
	info, _ := parseModinfo(f)
	return info
}

// read returns a module, decompressed and otherwise untouched, so that its signature holds.
func (t *tree) read(name string) ([]byte, modinfo, error) {
	file := filepath.Join(t.dir, t.paths[name])
	data, err := readDecompressed(file)
	if err != nil {
		return nil, nil, err
	}
	info, err := parseModinfo(bytes.NewReader(data))
	if err != nil {
		return nil, nil, fmt.Errorf("%s is not a kernel module: %w", file, err)
	}
	return data, info, nil
}
