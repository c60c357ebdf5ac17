package lab

import (
	"fmt"
	"io"
	"runtime"
	"sync"
)

// Program lets a program that is not a test use the lab: pass the result to
// Main. f gets a T that logs to w, and the exit code is 1 if it fails.
func Program(name string, w io.Writer, f func(T)) interface{ Run() int } {
	return &program{name: name, w: w, f: f}
}

type program struct {
	name string
	w    io.Writer
	f    func(T)

	mu       sync.Mutex
	cleanups []func()
	failed   bool
}

func (p *program) Run() int {
	p.Cleanup(func() { p.f(p) })
	for f := p.pop(); f != nil; f = p.pop() {
		var step sync.WaitGroup
		step.Go(f) // a goroutine of its own, for Fatalf to end
		step.Wait()
	}
	if p.Failed() {
		return 1
	}
	return 0
}

func (p *program) pop() (f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.cleanups) - 1; last >= 0 {
		f, p.cleanups = p.cleanups[last], p.cleanups[:last]
	}
	return f
}

func (p *program) Helper() {}

func (p *program) Name() string { return p.name }

func (p *program) Logf(format string, args ...any) { fmt.Fprintf(p.w, format+"\n", args...) }

func (p *program) Fatalf(format string, args ...any) {
	p.Logf(format, args...)
	p.mu.Lock()
	p.failed = true
	p.mu.Unlock()
	runtime.Goexit()
}

func (p *program) Cleanup(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cleanups = append(p.cleanups, f)
}

func (p *program) Failed() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.failed
}
