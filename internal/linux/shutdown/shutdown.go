// Package shutdown finds out whether the host has been asked to go down, and
// finishes that if init cannot. The kernel tells user space nothing of it.
package shutdown

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/rundir"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
)

// Action is what was asked for, by the name of its command and of systemd's target.
type Action string

// Unknown is a shutdown so far along that it finishes by itself once I/O fails.
const (
	None     Action = ""
	Unknown  Action = "shutdown"
	PowerOff Action = "poweroff"
	Reboot   Action = "reboot"
	Halt     Action = "halt"
	Kexec    Action = "kexec"
)

// markPrefix and an action name the FIFO that systemd makes; see [TellSystemd].
const markPrefix = rundir.Path + "/shutdown-"

// Asked reads only what needs no disk. It looks through all processes, so it is dear.
func Asked() Action {
	for _, action := range []Action{PowerOff, Reboot, Halt, Kexec} {
		if _, err := os.Lstat(markPrefix + string(action)); err == nil {
			return action
		}
	}
	asked := None
	if sysfs.Text("/proc/1", "comm") == "systemd-shutdow" {
		asked = Unknown
	}
	for _, process := range sysfs.Glob("/proc/[0-9]*") {
		tasks, _ := os.ReadDir(process + "/task") // it may have ended
		for _, task := range tasks {
			dir := process + "/task/" + task.Name()
			switch name, waits := waitsAsRoot(sysfs.Read(dir + "/status")); {
			case !waits:
			// These sync before they tell init or the kernel. Others that may have
			// such a name are passed over: shutdown can wait for hours, and kexec only load.
			case name == PowerOff || name == Reboot || name == Halt:
				return name
			case strings.Contains(sysfs.Read(dir+"/stack"), " device_shutdown+"):
				asked = Unknown
			}
		}
	}
	return asked
}

// waitsAsRoot reads a task's status. Anyone can name a process, so it must be
// root's and in no container. It must also be in uninterruptible sleep.
func waitsAsRoot(status string) (name Action, waits bool) {
	field := func(key string) []string {
		_, rest, _ := strings.Cut("\n"+status, "\n"+key+":")
		line, _, _ := strings.Cut(rest, "\n")
		return strings.Fields(line)
	}
	if !strings.Contains(status, "\nState:\tD") {
		return None, false
	}
	uids := field("Uid")
	return Action(strings.Join(field("Name"), " ")), len(uids) > 1 && uids[0] == "0" && uids[1] == "0" && len(field("NSpid")) <= 1
}

// Finish does what init would end with, and returns only if it cannot.
func Finish(action Action) error {
	// Other disks may still be well, and this one may never answer.
	const syncPatience = 10 * time.Second
	synced := make(chan struct{})
	go func() { unix.Sync(); close(synced) }()
	select {
	case <-synced:
	case <-time.After(syncPatience):
	}
	return Now(action)
}

// Now is Finish without the sync. A kernel that was loaded for kexec is not started.
func Now(action Action) error {
	command := uint32(unix.LINUX_REBOOT_CMD_RESTART)
	switch action {
	case PowerOff:
		command = unix.LINUX_REBOOT_CMD_POWER_OFF
	case Halt:
		command = unix.LINUX_REBOOT_CMD_HALT
	}
	return fmt.Errorf("cannot %s: %w", action, unix.Reboot(int(command)))
}
