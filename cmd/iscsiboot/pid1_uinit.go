package main

import (
	"os"

	"github.com/iscsiboot/iscsiboot/initramfs"
	"github.com/iscsiboot/iscsiboot/internal/sysfs"
)

// isUinit reports whether u-root's init started this process with no command.
// u-root's busybox rewrites argv[0], but the kernel remembers the name.
func isUinit() bool {
	if len(os.Args) != 1 || os.Getppid() != 1 {
		return false
	}
	return sysfs.Read("/proc/self/comm") == "uinit\n"
}

// runUinit starts this program again as PID 1. If it cannot, u-root goes on to its shell.
func runUinit() int {
	if err := initramfs.TakeOver(os.Args[0]); err != nil {
		bootLog(levelError, "boot failed: cannot take PID 1 from u-root's init: "+err.Error()+"; build the image with -initcmd in place of -uinitcmd")
		return exitFailure
	}
	return 0
}
