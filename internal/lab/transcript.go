package lab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"
)

// A transcript collects output for waiting on, and copies it to a file with
// each line's time since the start.
type transcript struct {
	start time.Time

	mu      sync.Mutex
	file    *os.File
	text    strings.Builder
	midLine bool
	ended   bool
	changed chan struct{} // closed and replaced on every change
}

func (l *Lab) newTranscript(t T, name, heading string) *transcript {
	t.Helper()
	file, err := os.Create(l.newPath(name))
	check(t, err)
	start := time.Now()
	fmt.Fprintf(file, "# %s %s\n", start.Format("15:04:05.000"), heading)
	return &transcript{start: start, file: file, changed: make(chan struct{})}
}

// Write drops carriage returns, which serial consoles add.
func (s *transcript) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var stamped bytes.Buffer
	for line := range bytes.Lines(bytes.ReplaceAll(p, []byte("\r"), nil)) {
		if !s.midLine {
			fmt.Fprintf(&stamped, "%8.3f ", time.Since(s.start).Seconds())
		}
		stamped.Write(line)
		s.text.Write(line)
		s.midLine = line[len(line)-1] != '\n'
	}
	s.notify()
	_, err := stamped.WriteTo(s.file)
	return len(p), err
}

func (s *transcript) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
	s.file.Close()
	s.notify()
}

func (s *transcript) notify() {
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *transcript) snapshot() (text string, ended bool, changed <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String(), s.ended, s.changed
}

func (s *transcript) String() string {
	text, _, _ := s.snapshot()
	return text
}

var errEnded = errors.New("the process ended")

// wait returns once done accepts the text so far, or fails, or no more can come.
func (s *transcript) wait(done func(text string) (bool, error)) error {
	timeout := time.After(patience)
	for {
		text, ended, changed := s.snapshot()
		if ok, err := done(text); ok || err != nil {
			return err
		}
		if ended {
			return errEnded
		}
		select {
		case <-changed:
		case <-timeout:
			return fmt.Errorf("gave up after %v", patience)
		}
	}
}

// tail returns the last lines, for a failure message.
func (s *transcript) tail() string {
	lines := strings.Split(strings.TrimRight(s.String(), "\n"), "\n")
	return "end of " + s.file.Name() + ":\n" + strings.Join(lines[max(0, len(lines)-40):], "\n")
}
