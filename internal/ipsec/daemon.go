package ipsec

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/kmod"
	"github.com/iscsiboot/iscsiboot/internal/spawn"
)

const (
	// patience is how long charon may take over anything before it counts as hung.
	patience = 40 * time.Second
	// exitPatience is how long it has to tell its peers that it ends.
	exitPatience = 5 * time.Second
	firstRestart = 100 * time.Millisecond
	lastRestart  = 10 * time.Second
)

// daemon is one life of charon.
type daemon struct {
	jail *jail
	// ready is closed once it takes commands, or err says why it never will.
	ready chan struct{}
	err   error
	// pid is 0 once the process may have been reaped. The Host's lock guards it.
	pid int
}

// keep runs charon until ctx ends.
func (h *Host) keep(ctx context.Context, d *daemon) {
	defer close(h.stopped)
	// The thread is charon's parent, and ends with this goroutine. Charon
	// inherits its mark, so that its allocations never wait for the disk.
	runtime.LockOSThread()
	_ = unix.Prctl(unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0)
	// Whatever is both missing and needed shows when the kernel refuses its use.
	_ = kmod.Load(ctx, strings.Fields(Modules)...)
	delay := backoff.Backoff{First: firstRestart, Max: lastRestart}
	for {
		began := time.Now()
		var err error
		if d.jail == nil {
			d.jail, err = newJail()
		}
		if err == nil {
			err = h.run(ctx, d)
		}
		if !isClosed(d.ready) {
			d.err = err
			close(d.ready)
		}
		if ctx.Err() == nil {
			h.logger().Infof("warning: ipsec: %v; starting it again", err)
		}
		if time.Since(began) > lastRestart {
			delay.Reset()
		}
		if delay.Wait(ctx, nil) != nil {
			break
		}
		d = &daemon{jail: d.jail, ready: make(chan struct{})}
		h.mu.Lock()
		h.daemon = d
		// The kernel still uses the last one's associations, which nobody renews.
		for _, p := range h.peers {
			if p.attempt = nil; p.associated.Load() {
				h.attempt(p)
			}
		}
		h.mu.Unlock()
	}
	if d.jail != nil {
		_ = unix.Close(d.jail.fd)
	}
}

// run returns how charon ended.
func (h *Host) run(ctx context.Context, d *daemon) error {
	name := program[1:]
	if h.cfg.Spare != nil {
		name = "@" + name // systemd's sign for a process that the root disk needs
	}
	pid, output, err := d.jail.run(name)
	if err != nil {
		return err
	}
	defer output.Close()
	h.mu.Lock()
	d.pid, h.lent = pid, &Jail{fd: d.jail.fd, Libraries: d.jail.libraries}
	h.mu.Unlock()
	_ = os.WriteFile("/proc/"+strconv.Itoa(pid)+"/oom_score_adj", []byte("-1000"), 0) // it is started again otherwise
	if h.cfg.Spare != nil {
		h.cfg.Spare(pid)
	}
	hung := time.AfterFunc(patience, func() { h.signal(d, unix.SIGKILL) })
	defer hung.Stop()
	defer context.AfterFunc(ctx, func() {
		hung.Reset(exitPatience)
		h.signal(d, unix.SIGTERM)
	})()

	var last, unread string
	for buffer := make([]byte, 4096); ; {
		n, err := output.Read(buffer)
		if err != nil {
			break
		}
		lines := strings.Split(unread+string(buffer[:n]), "\n")
		unread = lines[len(lines)-1]
		for _, last = range lines[:len(lines)-1] {
			h.logger().Debugf("ipsec: charon: %s", last)
			if !isClosed(d.ready) && strings.Contains(last, readyLine) && ctx.Err() == nil {
				hung.Stop()
				close(d.ready)
			}
		}
	}
	h.signal(d, unix.SIGKILL)
	h.mu.Lock()
	d.pid = 0
	h.mu.Unlock()
	if status, err := spawn.Wait(pid); err == nil && status.Signaled() {
		return errors.New("charon was ended by " + unix.SignalName(status.Signal()))
	}
	return fmt.Errorf("charon ended, saying %q", last)
}

func (h *Host) signal(d *daemon, signal unix.Signal) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if d.pid != 0 {
		_ = unix.Kill(d.pid, signal)
	}
}

// call runs one command on a connection of its own. A charon that hangs is
// killed, to be started again.
func (h *Host) call(d *daemon, command string, request message, stream string, visit visitor) error {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	conn := os.NewFile(uintptr(fd), "VICI")
	defer conn.Close()
	hung := time.AfterFunc(patience, func() { h.signal(d, unix.SIGKILL) })
	if err = syscall.Connect(fd, &syscall.SockaddrUnix{Name: d.jail.path(socket)}); err == nil {
		err = call(conn, command, request, stream, visit)
	}
	if hung.Stop(); err != nil {
		return fmt.Errorf("charon's command %s: %w", command, err)
	}
	return nil
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
