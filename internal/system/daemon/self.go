package daemon

import (
	"errors"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/resident"
)

// channelFD is the first of [exec.Cmd.ExtraFiles].
const channelFD = 3

// StartSelf starts a further process of this program, fit to become a supervisor,
// and returns a socket to it. Anyone may read a process's arguments, so secrets go that way.
func StartSelf(cmd *exec.Cmd) (channel *os.File, err error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	channel, theirs := os.NewFile(uintptr(ends[0]), "child"), os.NewFile(uintptr(ends[1]), "parent")
	defer theirs.Close()
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = os.Stdin, os.Stdout, os.Stderr, []*os.File{theirs}
	if err := resident.Start(cmd); err != nil {
		return nil, errors.Join(err, channel.Close())
	}
	return channel, nil
}

// Parent returns that socket in the new process.
func Parent() *os.File {
	unix.CloseOnExec(channelFD)
	return os.NewFile(channelFD, "parent")
}
