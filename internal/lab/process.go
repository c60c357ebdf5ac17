package lab

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// A Result is how a command ended. Code is 128 plus the signal if one killed it.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// String lays the result out for a failure message.
func (r Result) String() string {
	return fmt.Sprintf("exit code %d\nstdout:\n%s\nstderr:\n%s", r.Code, r.Stdout, r.Stderr)
}

// A Process is a command running on a Host. It is killed when the test ends.
type Process struct {
	t      T
	name   string
	cmd    *exec.Cmd
	log    *transcript
	done   chan struct{}
	result Result // set once done is closed
}

// start runs cmd with its output copied to a log named after name.
func (l *Lab) start(t T, name string, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, name: name, cmd: cmd, done: make(chan struct{})}
	p.log = l.newTranscript(t, name+".log", cmd.String())
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = io.MultiWriter(&stdout, p.log), io.MultiWriter(&stderr, p.log)
	cmd.WaitDelay = 5 * time.Second // a daemon left behind may hold the pipes open
	if err := cmd.Start(); err != nil {
		p.log.end()
		check(t, err)
	}
	go func() {
		_ = cmd.Wait() // the status says it all
		p.result = Result{stdout.String(), stderr.String(), exitCode(cmd.ProcessState)}
		p.log.end()
		close(p.done)
	}()
	t.Cleanup(func() { p.Kill() })
	return p
}

func exitCode(state *os.ProcessState) int {
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal())
	}
	return state.ExitCode()
}

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends sig, unless the process has ended.
func (p *Process) Signal(sig os.Signal) { _ = p.cmd.Process.Signal(sig) }

// Wait waits for the process to end.
func (p *Process) Wait() Result {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(patience):
		p.t.Fatalf("lab: %s still runs after %v; %s", p.name, patience, p.log.tail())
	}
	return p.result
}

// Stop sends SIGTERM and waits for the process to end.
func (p *Process) Stop() Result {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Kill sends SIGKILL and waits for the process to end.
func (p *Process) Kill() Result {
	p.t.Helper()
	p.Signal(syscall.SIGKILL)
	return p.Wait()
}

// Log returns the standard output and error so far, interleaved.
func (p *Process) Log() string { return p.log.String() }

// WaitLog waits until Log contains text. It fails at once if the process ends first.
func (p *Process) WaitLog(text string) {
	p.t.Helper()
	err := p.log.wait(func(log string) (bool, error) { return strings.Contains(log, text), nil })
	if err != nil {
		p.t.Fatalf("lab: waiting for %q from %s: %v; %s", text, p.name, err, p.log.tail())
	}
}
