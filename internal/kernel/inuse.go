package kernel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/sysfs"
)

// User says what uses the disk or one of its partitions, or returns "".
func (u Unit) User() string {
	if u.Device == "" {
		return ""
	}
	block := "/sys/class/block/" + filepath.Base(u.Device)
	var devices []string
	for _, dir := range append(sysfs.Glob(block+"/"+filepath.Base(block)+"*"), block) {
		device := "/dev/" + filepath.Base(dir)
		devices = append(devices, device)
		if holders := sysfs.Glob(dir + "/holders/*"); len(holders) > 0 {
			return fmt.Sprintf("%s is part of %s", device, filepath.Base(holders[0]))
		}
	}
	for line := range strings.Lines(sysfs.Text("/proc/self", "mounts")) {
		if f := strings.Fields(line); len(f) > 1 && slices.Contains(devices, f[0]) {
			return fmt.Sprintf("%s is mounted on %s", f[0], f[1])
		}
	}
	// Loop devices and processes take no exclusive claim, so the last test
	// would miss them.
	for _, loop := range sysfs.Glob("/sys/block/loop*") {
		if file := sysfs.Text(loop, "loop/backing_file"); slices.Contains(devices, file) {
			return fmt.Sprintf("%s backs %s", file, filepath.Base(loop))
		}
	}
	for _, fd := range sysfs.Glob("/proc/[0-9]*/fd/*") {
		if file, _ := os.Readlink(fd); slices.Contains(devices, file) {
			process := filepath.Dir(filepath.Dir(fd))
			return fmt.Sprintf("%s is open in process %s (%s)", file, filepath.Base(process), sysfs.Text(process, "comm"))
		}
	}
	if errors.Is(u.claim(), unix.EBUSY) {
		return u.Device + " is in use as swap, or mounted under another name or in another namespace"
	}
	return ""
}

// Claimed reports whether the disk is mounted, swapped to or part of another, in
// any namespace. If finding out takes I/O and ctx ends first, it says yes.
func (u Unit) Claimed(ctx context.Context) bool { return interruptible(ctx, u.claim) != nil }

func (u Unit) claim() error {
	f, err := os.OpenFile(u.Device, os.O_RDONLY|unix.O_EXCL|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	return f.Close()
}
