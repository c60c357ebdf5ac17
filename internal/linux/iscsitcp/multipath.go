package iscsitcp

import (
	"fmt"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// Map is a device of dm-multipath.
type Map struct {
	Name, Device string
	// Queues says that I/O waits while no path is left.
	Queues bool
}

// Map returns the one that the disk is a path of. Only root can find out.
func (u Unit) Map() (Map, bool) {
	for _, holder := range related(u.Device, "holders") {
		name := sysfs.Text(blockDir(holder), "dm/name")
		if kind, parameters := firstTarget(name); kind == "multipath" {
			return Map{name, holder, slices.Contains(strings.Fields(parameters), "queue_if_no_path")}, true
		}
	}
	return Map{}, false
}

// Warning returns "" for a map that is safe.
func (m Map) Warning() string {
	if m.Queues {
		return ""
	}
	return fmt.Sprintf("the multipath map %s fails I/O once no path is left, which aborts a file system; set no_path_retry queue in multipath.conf, and rebuild the initramfs; it holds only while multipathd runs", m.Name)
}

// HasPathBeside reports whether the map has a working path other than u.
func (m Map) HasPathBeside(u Unit) bool {
	return slices.ContainsFunc(related(m.Device, "slaves"), func(path string) bool {
		return path != u.Device && sysfs.Text(blockDir(path), "device/state") == "running"
	})
}

// firstTarget returns the first line of a device's live table, or nothing.
func firstTarget(name string) (kind, parameters string) {
	const interfaceVersion = 4
	request := &struct {
		unix.DmIoctl
		unix.DmTargetSpec
		parameters [8 << 10]byte
	}{}
	request.Version[0], request.Flags = interfaceVersion, unix.DM_STATUS_TABLE_FLAG|unix.DM_NOFLUSH_FLAG
	request.Data_start, request.Data_size = unix.SizeofDmIoctl, uint32(unsafe.Sizeof(*request))
	// The table of any other kind of device may hold a key.
	defer func() { clear(request.parameters[:]) }()
	request.Flags |= unix.DM_SECURE_DATA_FLAG
	if copy(request.Name[:len(request.Name)-1], name) == 0 {
		return "", ""
	}
	control, err := unix.Open("/dev/mapper/control", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", ""
	}
	defer unix.Close(control)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(control), unix.DM_TABLE_STATUS, uintptr(unsafe.Pointer(request))); errno != 0 || request.Target_count == 0 {
		return "", ""
	}
	if kind = unix.ByteSliceToString(request.Target_type[:]); kind != "multipath" {
		return kind, ""
	}
	return kind, unix.ByteSliceToString(request.parameters[:])
}

// Mapped reports whether dm-multipath would make up for the loss of the session:
// it holds a disk, and no other is in use beside it. It also returns the maps.
func (i Info) Mapped() (mapped bool, maps []Map) {
	var beside []Unit
	for _, u := range i.Disks() {
		if m, ok := u.Map(); ok {
			maps = append(maps, m)
		} else {
			beside = append(beside, u)
		}
	}
	return len(maps) > 0 && !slices.ContainsFunc(beside, func(u Unit) bool { return u.written() || u.Holder() != "" }), maps
}

// written stands in for the search through all processes, which is too dear to repeat.
func (u Unit) written() bool {
	const writesCompleted = 4
	counts := strings.Fields(sysfs.Text(blockDir(u.Device), "stat"))
	return len(counts) > writesCompleted && counts[writesCompleted] != "0"
}
