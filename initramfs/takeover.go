package initramfs

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/linux/resident"
)

// TakeOver makes PID 1 execute program, with the arguments and environment that
// the kernel gave it. It is for a child of u-root's init, which never gives up
// its process ID, although the root's init needs that. The caller should then exit.
//
// The file that PID 1 was started by, usually /init, becomes a link to program.
// It works on amd64, 386 and arm64, in an initramfs only.
func TakeOver(program string) error {
	if os.Getppid() != 1 || !resident.InMemory("/") {
		return errors.New("this is not a child of PID 1 in an initramfs")
	}
	cmdline, err := os.ReadFile("/proc/1/cmdline")
	if err != nil {
		return err
	}
	stat, err := os.ReadFile("/proc/1/stat")
	if err != nil {
		return err
	}
	// The fields of proc_pid_stat(5), of which the third follows the name.
	const startStack, argStart = 28 - 3, 48 - 3
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(fields) <= argStart {
		return errors.New("/proc/1/stat is too short")
	}
	stack, _ := strconv.ParseUint(fields[startStack], 10, 64)
	name, _ := strconv.ParseUint(fields[argStart], 10, 64)
	// The stack starts with argc, argv and envp, so nothing need be written to it.
	argv := uintptr(stack) + wordSize
	envp := argv + wordSize*uintptr(strings.Count(string(cmdline), "\x00")+1)

	init, _, _ := strings.Cut(string(cmdline), "\x00")
	if err := os.Rename(init, init+".old"); err != nil {
		return err
	}
	if err = os.Symlink(program, init); err == nil {
		err = execInInit(uintptr(name), argv, envp)
	}
	if err != nil {
		_ = os.Rename(init+".old", init) // PID 1 runs on either way
	}
	return err
}

const wordSize = unsafe.Sizeof(uintptr(0))

// execInInit turns the next system call of PID 1 into an exec.
func execInInit(name, argv, envp uintptr) error {
	runtime.LockOSThread() // a tracer is a thread
	defer runtime.UnlockOSThread()
	if err := ptrace(unix.PTRACE_SEIZE, 0, unix.PTRACE_O_TRACESYSGOOD|unix.PTRACE_O_TRACEEXEC); err != nil {
		return fmt.Errorf("trace PID 1: %w", err)
	}
	defer unix.PtraceDetach(1) //nolint:errcheck // our exit detaches it too

	const inSyscall, didExec = unix.SIGTRAP | 0x80, unix.SIGTRAP | unix.PTRACE_EVENT_EXEC<<8
	stop, err := runUntilStop(unix.PTRACE_INTERRUPT)
	for err == nil && stop != inSyscall {
		stop, err = runUntilStop(unix.PTRACE_SYSCALL)
	}
	if err == nil {
		err = setExecveat(name, argv, envp)
	}
	if err == nil {
		stop, err = runUntilStop(unix.PTRACE_SYSCALL)
	}
	if err != nil {
		return fmt.Errorf("trace PID 1: %w", err)
	} else if stop != didExec {
		return errors.New("PID 1 could not execute the program")
	}

	// Take back what u-root's init would pass on to the root's: blocked signals,
	// Go's raised limit on files, and cgroups of version 1, which systemd would keep.
	var none uint64
	_, _, _ = unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SETSIGMASK, 1, unsafe.Sizeof(none), uintptr(unsafe.Pointer(&none)), 0, 0)
	_ = unix.Prlimit(1, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 1024, Max: 4096}, nil)
	_ = unix.Unmount("/sys/fs/cgroup", unix.MNT_DETACH)
	return mark()
}

func ptrace(request, address, data uintptr) error {
	if _, _, errno := unix.Syscall6(unix.SYS_PTRACE, request, 1, address, data, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

// runUntilStop returns the signal and event with which PID 1 next stops.
func runUntilStop(request uintptr) (unix.Signal, error) {
	if err := ptrace(request, 0, 0); err != nil {
		return 0, err
	}
	for {
		var status unix.WaitStatus
		if _, err := unix.Wait4(1, &status, unix.WALL, nil); !errors.Is(err, unix.EINTR) {
			return unix.Signal(status >> 8), err
		}
	}
}

// setExecveat rewrites the system call that PID 1 has just entered. Unlike
// execve, execveat needs no first argument, which arm64 does not let a tracer change.
func setExecveat(name, argv, envp uintptr) error {
	var r [34]uintptr // the kernel's struct user_regs_struct
	size, err := registers(unix.PTRACE_GETREGSET, unix.NT_PRSTATUS, r[:])
	if err != nil {
		return err
	}
	switch words := size / wordSize; {
	case runtime.GOARCH == "amd64" && words == 27:
		r[15], r[13], r[12], r[7], r[9] = unix.SYS_EXECVEAT, name, argv, envp, 0 // orig_rax, rsi, rdx, r10, r8
	case runtime.GOARCH == "386" && words == 17:
		r[11], r[1], r[2], r[3], r[4] = unix.SYS_EXECVEAT, name, argv, envp, 0 // orig_eax, ecx, edx, esi, edi
	case runtime.GOARCH == "arm64" && words == 34:
		r[1], r[2], r[3], r[4] = name, argv, envp, 0
		if _, err := registers(unix.PTRACE_SETREGSET, unix.NT_ARM_SYSTEM_CALL, []uintptr{unix.SYS_EXECVEAT}); err != nil {
			return err
		}
	default:
		return errors.New("both programs must be for amd64, 386 or arm64")
	}
	_, err = registers(unix.PTRACE_SETREGSET, unix.NT_PRSTATUS, r[:])
	return err
}

// registers reads or writes a set of PID 1's registers, and returns its size in bytes.
func registers(request, set uintptr, r []uintptr) (uintptr, error) {
	vector := unix.Iovec{Base: (*byte)(unsafe.Pointer(&r[0]))}
	vector.SetLen(len(r) * int(wordSize))
	if _, _, errno := unix.Syscall6(unix.SYS_PTRACE, request, 1, set, uintptr(unsafe.Pointer(&vector)), 0, 0); errno != 0 {
		return 0, errno
	}
	return uintptr(vector.Len), nil
}
