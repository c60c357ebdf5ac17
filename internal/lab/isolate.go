package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
)

const (
	// initName is argv[0] of the first process in the lab's PID namespace. Unlike
	// an environment variable, it cannot be inherited by a process outside.
	initName = "iscsiboot-lab-init"
	// binEnv names the directory that Binary builds into.
	binEnv = "ISCSIBOOT_LAB_BIN"
)

// privateFiles gives a new mount namespace a /sys that matches its network
// namespace, an empty /run, and an /etc whose changes go to memory. The machine's
// /etc stays at /run/.lab/etc, as overlays stack only two deep and a container's
// root is already one.
const privateFiles = `
mount -n -t sysfs sysfs /sys
new=$ISCSIBOOT_LAB_BIN/.run
mkdir -p "$new"
mount -n -t tmpfs -o mode=755 lab "$new"
mkdir -p "$new/.lab/etc" "$new/.lab/upper" "$new/.lab/work"
if [ -d /run/.lab/etc ]; then lower=/run/.lab/etc; else lower=/etc; fi
mount -n --rbind $lower "$new/.lab/etc"
mount -n --move "$new" /run
mount -n -t overlay -o lowerdir=/run/.lab/etc,upperdir=/run/.lab/upper,workdir=/run/.lab/work lab /etc
rm -rf /etc/resolv.conf /etc/iscsi /etc/iscsiboot.conf
: >/etc/resolv.conf
ip link set lo up
`

// initScript is PID 1. A shell has the job so that orphans are reaped and no
// code under test ever finds itself to be PID 1. It keeps the machine's network
// and mount namespaces open as descriptors 3 and 4, for outside.
const initScript = "set -e\nmount -n --make-rprivate /\nmount -n -t proc proc /proc" + privateFiles + `
(exec "$@" 3<&- 4<&-)
exit
`

// Main runs m, usually a *testing.M, in fresh network, mount and PID namespaces
// and exits with its status. It executes the program again to get there.
// Whatever m starts dies with it.
//
//	func TestMain(m *testing.M) { lab.Main(m) }
func Main(m interface{ Run() int }) {
	if isolated() {
		os.Exit(m.Run())
	}
	code, err := reexec()
	if err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
		os.Exit(1)
	}
	os.Exit(code)
}

func isolated() bool {
	cmdline, err := os.ReadFile("/proc/1/cmdline")
	return err == nil && bytes.HasPrefix(cmdline, []byte(initName+"\x00"))
}

func mustBeIsolated(t T) {
	t.Helper()
	if !isolated() {
		t.Fatalf("lab: refusing to run in the machine's namespaces; add: func TestMain(m *testing.M) { lab.Main(m) }")
	}
}

func reexec() (int, error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("network namespaces need root: use `make test` or `scripts/as-root go test ...`, which go through sudo")
	}
	for tool, pkg := range map[string]string{"ip": "iproute2", "mount": "mount", "nsenter": "util-linux"} {
		if err := lookTool(tool, pkg); err != nil {
			return 0, err
		}
	}
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	bin, err := os.MkdirTemp("", "iscsiboot-bin-")
	if err != nil {
		return 0, err
	}
	defer func() { _ = os.RemoveAll(bin) }()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	cmd := exec.CommandContext(ctx, "/bin/sh", append([]string{"-c", initScript, "lab", self}, os.Args[1:]...)...)
	cmd.Args[0] = initName
	cmd.Env = append(os.Environ(), binEnv+"="+bin)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS | syscall.CLONE_NEWPID,
		Pdeathsig:  syscall.SIGKILL,
	}
	for _, ns := range []string{"net", "mnt"} {
		f, err := os.Open("/proc/self/ns/" + ns)
		if err != nil {
			return 0, err
		}
		defer f.Close()
		cmd.ExtraFiles = append(cmd.ExtraFiles, f)
	}

	// Pdeathsig fires when the parent thread ends, not the parent process.
	runtime.LockOSThread()
	if err := cmd.Start(); err != nil {
		return 0, fmt.Errorf("creating namespaces (a container must be privileged): %w", err)
	}
	_ = cmd.Wait() // the status says it all
	return exitCode(cmd.ProcessState), nil
}

// outside runs a command in dir in the machine's namespaces and returns its
// standard output. It is for apt and go alone, which may have to download.
func outside(dir string, argv ...string) (string, error) {
	return output(exec.Command("nsenter", append([]string{
		"--net=/proc/1/fd/3", "--mount=/proc/1/fd/4", "env", "-C", dir, "LC_ALL=C"}, argv...)...))
}

// output runs cmd and returns its standard output, or an error that quotes its standard error.
func output(cmd *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return string(out), nil
}
