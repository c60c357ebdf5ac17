package iscsitcp

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// withPartitions returns a disk's partitions, and then the disk.
func withPartitions(disk string) (devices []string) {
	for _, dir := range sysfs.Glob(blockDir(disk) + "/" + filepath.Base(disk) + "*") {
		devices = append(devices, "/dev/"+filepath.Base(dir))
	}
	return append(devices, disk)
}

// related lists a device's "holders" or "slaves".
func related(device, how string) (devices []string) {
	for _, link := range sysfs.Glob(blockDir(device) + "/" + how + "/*") {
		devices = append(devices, "/dev/"+filepath.Base(link))
	}
	return devices
}

// User says what uses the disk or one of its partitions, or returns "". It may
// wait for whoever is closing the disk, and so for the target.
func (u Unit) User() string {
	if u.Device == "" {
		return ""
	} else if holder := u.Holder(); holder != "" {
		return holder
	}
	// A process takes no exclusive claim, so the last test would miss it.
	if open := Descriptors(withPartitions(u.Device)); len(open) > 0 {
		process := filepath.Dir(filepath.Dir(open[0].link))
		return fmt.Sprintf("%s is open in process %s (%s)", open[0].Device, filepath.Base(process), sysfs.Text(process, "comm"))
	}
	// No open succeeds while the error handler runs, which is until the next login.
	host, _ := filepath.EvalSymlinks(u.dir + "/../../..")
	if sysfs.Text("/sys/class/scsi_host/"+filepath.Base(host), "state") != "recovery" && errors.Is(u.claim(), unix.EBUSY) {
		return u.Device + " is mounted under another name or in another namespace"
	}
	return ""
}

// Holder is the part of [Unit.User] that is cheap, and leaves the disk alone.
func (u Unit) Holder() string {
	devices := withPartitions(u.Device)
	// A supervisor has mounts of its own.
	for line := range strings.Lines(sysfs.Read("/proc/self/mounts") + sysfs.Read("/proc/1/mounts")) {
		if f := strings.Fields(line); len(f) > 1 && slices.Contains(devices, f[0]) {
			return fmt.Sprintf("%s is mounted on %s", f[0], f[1])
		}
	}
	swaps := strings.Fields(sysfs.Read("/proc/swaps"))
	for _, device := range devices {
		name := filepath.Base(device)
		switch holders := related(device, "holders"); {
		case len(holders) > 0:
			return fmt.Sprintf("%s is part of %s", device, filepath.Base(holders[0]))
		case slices.Contains(swaps, device):
			return device + " is in use as swap"
		case len(sysfs.Glob("/sys/fs/[efx]*/"+name))+len(sysfs.Glob("/sys/fs/btrfs/*/devices/"+name)) > 0: // ext4, erofs, f2fs, xfs
			return device + " is mounted under another name or in another namespace"
		}
	}
	for _, loop := range sysfs.Glob("/sys/block/loop*") {
		if file := sysfs.Text(loop, "loop/backing_file"); slices.Contains(devices, file) {
			return fmt.Sprintf("%s backs %s", file, filepath.Base(loop))
		}
	}
	return ""
}

func (u Unit) claim() error {
	f, err := os.OpenFile(u.Device, os.O_RDONLY|unix.O_EXCL|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	return f.Close()
}

// Descriptor is a device that some process has open.
type Descriptor struct {
	Device string
	link   string
}

// Descriptors looks through all processes. A supervisor's own look at a disk does not count.
func Descriptors(devices []string) (open []Descriptor) {
	for _, process := range sysfs.Glob("/proc/[0-9]*") {
		entries, _ := os.ReadDir(process + "/fd") // it may have ended
		for _, e := range entries {
			d := Descriptor{link: process + "/fd/" + e.Name()}
			if d.Device, _ = os.Readlink(d.link); !slices.Contains(devices, d.Device) {
				continue
			}
			if fd, _ := strconv.Atoi(e.Name()); fd <= unix.Stderr || d.Writes() || sysfs.Text(process, "comm") != "iscsiboot" {
				open = append(open, d)
			}
		}
	}
	return open
}

// Writes reports whether the device is still open there, and for writing.
func (d Descriptor) Writes() bool {
	const ownerWrites fs.FileMode = 0o200 // the link has the descriptor's mode
	device, _ := os.Readlink(d.link)
	info, err := os.Lstat(d.link)
	return device == d.Device && err == nil && info.Mode()&ownerWrites != 0
}

// CarriesRoot reports whether init's root file system lies on the disk, however
// many layers are between.
func (u Unit) CarriesRoot() bool {
	for line := range strings.Lines(sysfs.Read("/proc/1/mountinfo")) {
		// btrfs has a device number of its own, and the source names the disk.
		before, after, _ := strings.Cut(line, " - ")
		mount, super := strings.Fields(before), strings.Fields(after)
		if len(mount) > 4 && len(super) > 1 && mount[4] == "/" && carries(u.Device, mount[2], super[1]) {
			return true
		}
	}
	return false
}

func carries(disk, number, source string) bool {
	return slices.ContainsFunc(withPartitions(disk), func(device string) bool {
		dir := blockDir(device)
		return sysfs.Text(dir, "dev") == number || device == source || "/dev/mapper/"+sysfs.Text(dir, "dm/name") == source ||
			slices.ContainsFunc(related(device, "holders"), func(holder string) bool { return carries(holder, number, source) })
	})
}
