package pid1

import (
	"os"

	"github.com/iscsiboot/iscsiboot/initramfs"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/internal/system/console"
)

// IsUinit reports whether u-root's init started this process with no command.
// u-root's busybox rewrites argv[0], but the kernel remembers the name.
func IsUinit() bool {
	if len(os.Args) != 1 || os.Getppid() != 1 {
		return false
	}
	return sysfs.Read("/proc/self/comm") == "uinit\n"
}

// RunUinit starts this program again as PID 1. If it cannot, u-root goes on to its shell.
func RunUinit() int {
	if err := initramfs.TakeOver(os.Args[0]); err != nil {
		console.Error("boot failed: cannot take PID 1 from u-root's init: " + err.Error() + "; build the image with -initcmd in place of -uinitcmd")
		return stage.ExitOther
	}
	return 0
}
