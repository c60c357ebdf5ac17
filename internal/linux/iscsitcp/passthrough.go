package iscsitcp

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// sgHeader is struct sg_io_hdr.
type sgHeader struct {
	magic, direction         int32
	cdbLen, senseRoom        uint8
	_                        uint16
	dataLen                  uint32
	data, cdb, sense         *byte
	timeout, _               uint32
	_                        int32
	_                        uintptr
	status, _, _, senseLen   uint8
	hostStatus, driverStatus uint16
	residue                  int32
	_, _                     uint32
}

// Ask lets use send commands to the disk through the kernel's session. They
// bypass the page cache, and unlike a read they bring back the target's own
// answer. When ctx ends Ask returns, and use may still be waiting for the target.
func Ask[T any](ctx context.Context, u Unit, use func(scsi.Reader) (T, error)) (T, error) {
	var result T
	if err := interruptible(ctx, func() error {
		fd, err := unix.Open(u.Device, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return &os.PathError{Op: "open", Path: u.Device, Err: err}
		}
		defer unix.Close(fd)
		result, err = use(passthrough(fd))
		return err
	}); err != nil {
		return *new(T), err
	}
	return result, nil
}

// passthrough is a block device's descriptor.
type passthrough int

// Read implements [scsi.Reader] for the device's own LUN.
func (fd passthrough) Read(_ context.Context, _ rootpath.LUN, cdb scsi.CDB, length int) ([]byte, error) {
	const sgIO, noData, fromDevice = 0x2285, -1, -3
	// The top three bits of the operation code give the length (SPC-4 4.2.5.1).
	cdbLen := [8]uint8{6, 10, 10, 16, 16, 12, 16, 16}[cdb[0]>>5]
	data, sense := make([]byte, length), make([]byte, 96)
	h := &sgHeader{magic: 'S', direction: noData, cdbLen: cdbLen, cdb: &cdb[0], senseRoom: uint8(len(sense)), sense: &sense[0]}
	if length > 0 {
		h.direction, h.dataLen, h.data = fromDevice, uint32(length), &data[0]
	}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), sgIO, uintptr(unsafe.Pointer(h)))
	runtime.KeepAlive(h)
	switch {
	case errno != 0:
		return nil, os.NewSyscallError("SG_IO", errno)
	case h.status == 0 && h.hostStatus != 0:
		return nil, fmt.Errorf("the command was lost on the way (host status 0x%02x)", h.hostStatus)
	}
	return data[:length-min(max(int(h.residue), 0), length)], scsi.Outcome(h.status, sense[:h.senseLen])
}
