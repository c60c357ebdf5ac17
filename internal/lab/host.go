package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Host is a machine without a kernel of its own: a network namespace, and a
// mount namespace with its own /sys, /run and /etc. Its /etc starts as the real
// one with an empty resolv.conf and no iscsi or iscsiboot.conf. The rest of the
// file system is the real one.
type Host struct {
	t T
	*namespaces
}

type namespaces struct {
	lab  *Lab
	name string
	pid  int // of a process that lives in them

	mu   sync.Mutex
	nics []*NIC
}

// Host makes a host with an interface for each of addrs, named eth0, eth1 and
// so on. See AddNIC for their form.
func (l *Lab) Host(name string, addrs ...string) *Host {
	l.t.Helper()
	cmd := exec.Command("/bin/sh", "-ec", privateFiles+"echo ready; exec sleep infinity")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
	holder := l.start(l.t, fileName(name), cmd)
	holder.WaitLog("ready\n")
	check(l.t, os.Remove(holder.log.file.Name()))

	h := &Host{l.t, &namespaces{lab: l, name: fileName(name), pid: holder.PID()}}
	l.t.Cleanup(h.killAll)
	for _, addr := range addrs {
		h.AddNIC(addr)
	}
	return h
}

// Router makes a host that forwards between its interfaces. Other hosts reach
// it through Gateway or DHCP.
func (l *Lab) Router(addrs ...string) *Host {
	l.t.Helper()
	h := l.Host("router", addrs...)
	h.Must("sh", "-ec", "cd /proc/sys/net; echo 1 >ipv4/ip_forward; echo 1 >ipv6/conf/all/forwarding")
	return h
}

// localInUse is held by the lab that has the test process's own namespace.
var localInUse sync.Mutex

// Local returns the namespaces that Main made for this process as a host, with
// an interface added for each of addrs, so that code in any goroutine reaches
// the lab. There is only one such host: a second lab waits here until the first
// one's test has ended.
func (l *Lab) Local(addrs ...string) *Host {
	l.t.Helper()
	if l.local == nil {
		localInUse.Lock()
		l.t.Cleanup(localInUse.Unlock)
		h := &Host{l.t, &namespaces{lab: l, name: "local", pid: 1}}
		l.t.Cleanup(func() {
			for _, nic := range h.nics {
				// The test may have removed it already.
				_ = l.fabric.command("ip", "link", "del", nic.port).Run()
			}
			h.WriteFile("/etc/resolv.conf", "")
		})
		l.local = h
	}
	for _, addr := range addrs {
		l.local.AddNIC(addr)
	}
	return l.local
}

// With returns the same host reporting to t, for use in a subtest.
func (h *Host) With(t T) *Host { return &Host{t, h.namespaces} }

func (h *Host) command(argv ...string) *exec.Cmd {
	return exec.Command("nsenter", append([]string{"--target", strconv.Itoa(h.pid), "--net", "--mount", "--wd", "--"}, argv...)...)
}

// Start starts a command. To set variables, begin with "env".
func (h *Host) Start(argv ...string) *Process {
	h.t.Helper()
	return h.lab.start(h.t, h.name+"-"+fileName(filepath.Base(argv[0])), h.command(argv...))
}

// Run runs a command to its end.
func (h *Host) Run(argv ...string) Result {
	h.t.Helper()
	return h.Start(argv...).Wait()
}

// Must runs a command that has to succeed, and returns its standard output.
func (h *Host) Must(argv ...string) string {
	h.t.Helper()
	p := h.Start(argv...)
	r := p.Wait()
	if r.Code != 0 {
		h.t.Fatalf("lab: %s on %s: %v", strings.Join(argv, " "), h.name, r)
	}
	check(h.t, os.Remove(p.log.file.Name())) // set-up that worked would bury the logs that matter
	return r.Stdout
}

// Do calls f on a thread in the host's network namespace. Sockets that f opens
// stay there, whoever uses them later. Goroutines that f starts are not in the
// namespace, and files are not the host's; Local has neither limit.
func (h *Host) Do(f func()) {
	h.t.Helper()
	runtime.LockOSThread()
	check(h.t, enterNet(h.pid))
	defer func() {
		check(h.t, enterNet(1))
		runtime.UnlockOSThread()
	}()
	f()
}

func enterNet(pid int) error {
	ns, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", pid))
	if err != nil {
		return err
	}
	defer ns.Close()
	return os.NewSyscallError("setns", unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET))
}

// Path returns the name by which the test reaches the host's file at path.
func (h *Host) Path(path string) string {
	return fmt.Sprintf("/proc/%d/root%s", h.pid, filepath.Join("/", path))
}

// WriteFile writes a file under the host's /etc or /run, making its directory.
func (h *Host) WriteFile(path, content string) {
	h.t.Helper()
	if path = filepath.Clean(path); !strings.HasPrefix(path, "/etc/") && !strings.HasPrefix(path, "/run/") {
		h.t.Fatalf("lab: %s is shared with the machine; only /etc and /run are the host's own", path)
	}
	check(h.t, os.MkdirAll(filepath.Dir(h.Path(path)), 0o755))
	check(h.t, os.WriteFile(h.Path(path), []byte(content), 0o644))
}

// ReadFile returns the content of one of the host's files.
func (h *Host) ReadFile(path string) string {
	h.t.Helper()
	content, err := os.ReadFile(h.Path(path))
	check(h.t, err)
	return string(content)
}

// Gateway sets the host's default route.
func (h *Host) Gateway(addr string) {
	h.t.Helper()
	h.Must("ip", "route", "replace", "default", "via", addr)
}

// killAll ends the daemons that commands left behind on the host. /proc lists
// only the lab's own PID namespace.
func (h *Host) killAll() {
	ours, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/mnt", h.pid))
	if err != nil {
		return
	}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if ns, _ := os.Readlink("/proc/" + entry.Name() + "/ns/mnt"); err == nil && ns == ours {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may just have ended
		}
	}
}

// ip runs several ip(8) commands in one process.
func (h *Host) ip(commands ...string) {
	h.t.Helper()
	cmd := h.command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	if _, err := output(cmd); err != nil {
		h.t.Fatalf("lab: %q on %s: %v", commands, h.name, err)
	}
}
