package image

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// addFirmware adds the firmware that the modules name, as far as root has it.
// It returns the modules for which it found none.
func (s *selection) addFirmware(files map[string]file, root string) (lacking []string, err error) {
	for _, module := range slices.Sorted(maps.Keys(s.firmware)) {
		found := false
		for _, pattern := range s.firmware[module] {
			for name, source := range findFirmware(root, s.index.Kernel, pattern) {
				data, err := readDecompressed(source)
				if err != nil {
					return nil, err
				}
				files[filepath.Join("lib/firmware", name)] = file{data, 0o644}
				found = true
			}
		}
		if !found && len(s.firmware[module]) > 0 {
			lacking = append(lacking, module)
		}
	}
	return lacking, nil
}

// findFirmware maps the names that fit a module's pattern to their files. It
// searches in the order that the kernel does.
func findFirmware(root, kernel, pattern string) map[string]string {
	found := make(map[string]string)
	for _, suffix := range suffixes {
		for _, lib := range libDirs {
			for _, sub := range []string{"updates/" + kernel, "updates", kernel, ""} {
				dir := filepath.Join(root, lib, "firmware", sub)
				matches, _ := fs.Glob(os.DirFS(dir), pattern+suffix) // a bad pattern, or one that leaves dir, fits nothing
				for _, match := range matches {
					name, source := match, filepath.Join(dir, match)
					if ext := filepath.Ext(match); slices.Contains(suffixes, ext) {
						name = strings.TrimSuffix(match, ext)
					}
					if info, err := os.Stat(source); err == nil && info.Mode().IsRegular() && found[name] == "" {
						found[name] = source
					}
				}
			}
		}
	}
	return found
}
