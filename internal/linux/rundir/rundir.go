// Package rundir keeps the files through which iscsiboot's processes know of
// each other: whole records, locks, and the names of their owners.
package rundir

import (
	"errors"
	"os"
	"path/filepath"
)

// Path is the directory that holds them.
const Path = "/run/iscsiboot"

// ReplaceFile writes a world-readable file so that no reader sees half of it.
func ReplaceFile(path string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path))
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Chmod(0o644), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
	}
	return err
}
