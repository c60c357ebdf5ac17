package loader

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/u-root/u-root/pkg/boot/kexec"
	"github.com/u-root/u-root/pkg/cpio"
	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/system/loader/menu"
)

// tableFile is where Linux looks for an ACPI table: Documentation/admin-guide/acpi/initrd_table_override.rst.
const tableFile = "kernel/firmware/acpi/ibft.aml"

// loadEntry uses kexec_file_load alone, so a kernel that checks signatures checks this one.
func loadEntry(e menu.Entry, appended string, way *way, log progress.Log) error {
	if err := e.Check(); err != nil {
		return err
	}
	// Like GRUB, name the kernel: dracut's FIPS check looks for it.
	cmdline := withWords("BOOT_IMAGE="+progress.Plain(e.Kernel.Path)+" "+e.Cmdline, settings.Fields(appended)...)
	h, err := way.handOver(cmdline)
	if err != nil {
		return err
	}
	cmdline = withWords(cmdline, h.words...)
	kernel, _, err := e.Kernel.Open()
	if err != nil {
		return err
	}
	defer kernel.Close()
	initrd, err := joinInitrds(h.table, e.Initrds)
	if err != nil {
		return err
	}
	defer initrd.Close()
	log.Debugf("loader: the command line is %s", settings.Redact(cmdline))
	if err := kexec.FileLoad(kernel, initrd, cmdline); err != nil {
		errno, _ := errors.AsType[unix.Errno](err) // u-root's text has the command line, secrets and all
		return fmt.Errorf("%v: %w%s", e.Kernel, errno, explain(errno))
	}
	if h.warning != "" {
		log.Infof("warning: %s", h.warning)
	}
	return nil
}

func explain(errno unix.Errno) string {
	switch errno {
	case unix.ENOEXEC:
		return "; it is no kernel for this machine"
	case unix.EPERM, unix.EKEYREJECTED, unix.ENOKEY, unix.ENODATA, unix.EBADMSG:
		return "; the loader's kernel may demand a signature by a key that it trusts"
	case unix.ENOSYS:
		return "; the loader's kernel needs CONFIG_KEXEC_FILE, on a 64-bit machine"
	case unix.ENOMEM, unix.EADDRNOTAVAIL:
		return "; the loader needs memory for three copies of the initramfs"
	case unix.EINVAL:
		return "; the command line may be too long"
	}
	return ""
}

// joinInitrds returns one file with the table, if there is one, and then the initrds. It returns nil for nothing.
func joinInitrds(table []byte, initrds []menu.File) (*os.File, error) {
	if table == nil && len(initrds) == 0 {
		return nil, nil
	}
	fd, err := unix.MemfdCreate("initramfs", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("making room for the initramfs: %w", err)
	}
	joined := os.NewFile(uintptr(fd), "the new initramfs")
	defer joined.Close()
	if table != nil {
		// The next kernel also unpacks it, and it has the CHAP secrets.
		w := cpio.Newc.Writer(joined)
		if err := errors.Join(cpio.WriteRecordsAndDirs(w, []cpio.Record{cpio.StaticFile(tableFile, string(table), 0o600)}), cpio.WriteTrailer(w)); err != nil {
			return nil, err
		}
	}
	for _, initrd := range initrds {
		if err := appendAligned(joined, initrd); err != nil {
			return nil, err
		}
	}
	return os.Open(fmt.Sprint("/proc/self/fd/", fd)) // Linux loads no file that is open for writing
}

// appendAligned starts at a multiple of four bytes, where alone Linux looks for an archive.
func appendAligned(to *os.File, from menu.File) error {
	f, _, err := from.Open()
	if err != nil {
		return err
	}
	defer f.Close()
	end, err := to.Seek(0, io.SeekEnd)
	if err == nil {
		_, err = to.Write(make([]byte, -end&3))
	}
	if err == nil {
		_, err = io.Copy(to, f)
	}
	if err != nil {
		return fmt.Errorf("%v: %w", from, err)
	}
	return nil
}
