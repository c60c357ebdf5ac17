package kmod

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// AnswerKernel has the kernel run this program when it wants a module, as it does for a file
// system's quotas, code pages and checksums. That lasts until stop, and only in an image without modprobe.
func AnswerKernel() (stop func()) {
	helper := sysfs.Text("/proc/sys/kernel", "modprobe")
	self, err := os.Executable()
	if err != nil || !filepath.IsAbs(helper) || unix.Access(IndexFile, unix.F_OK) != nil ||
		os.MkdirAll(filepath.Dir(helper), 0o755) != nil || os.Symlink(self, helper) != nil {
		return func() {} // a mount that needs a module then says so
	}
	return func() { _ = os.Remove(helper) }
}

// Requested returns the name that the kernel has started this process to load, or "".
func Requested() string {
	if a := os.Args; len(a) == 4 && filepath.Base(a[0]) == "modprobe" && a[1] == "-q" && a[2] == "--" {
		return a[3]
	}
	return ""
}
