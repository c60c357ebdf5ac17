// Package sysfs reads the kernel's small files, in /sys and /proc. Such a
// file may be missing from one kernel, or vanish with its device, so a value
// that cannot be read is simply empty.
package sysfs

import (
	"errors"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Read returns a whole file. A boot reads hundreds, and for each package os
// would make ten system calls, most of them to enrol it with the poller.
func Read(path string) string {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EINTR) {
		return Read(path)
	} else if err != nil {
		return ""
	}
	defer unix.Close(fd)
	var text strings.Builder
	for buffer := make([]byte, 512); ; {
		switch n, err := unix.Read(fd, buffer); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return ""
		case n == 0:
			return text.String()
		default:
			text.Write(buffer[:n])
		}
	}
}

// Text returns a file's value without the white space round it.
func Text(dir, name string) string {
	if value := strings.TrimSpace(Read(filepath.Join(dir, name))); value != "(null)" { // how the kernel prints an unset string
		return value
	}
	return ""
}

// Number returns a decimal value, or 0.
func Number(dir, name string) int64 {
	n, _ := strconv.ParseInt(Text(dir, name), 10, 64)
	return n
}

// Glob is for patterns that are known to be well formed.
func Glob(pattern string) []string {
	matches, _ := filepath.Glob(pattern)
	return matches
}
