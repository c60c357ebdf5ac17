// Package sessions keeps the record, under /run, of which kernel sessions
// iscsiboot made and why, and lists and ends them.
package sessions

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

const dir = "/run/iscsiboot"

// Record is what sysfs does not say about a session. It holds no secret.
type Record struct {
	// Request sums up the settings that led here, so that the same ones find
	// the session again without asking the network.
	Request         string        `json:"request"`
	Target          rootpath.Name `json:"target"`
	Initiator       rootpath.Name `json:"initiator"`
	InitiatorSource string        `json:"initiator_source"`
	Candidates      []Candidate   `json:"candidates"`
	// Device is the disk that the root path named.
	Device string `json:"device"`
}

// Candidate is a root path and where it came from.
type Candidate struct {
	Path   string `json:"path"`
	Source string `json:"source"`
}

// Session is a kernel session. Record is nil if another program made it.
type Session struct {
	kernel.Info
	Record *Record
}

func recordFile(id int) string { return fmt.Sprintf("%s/session%d.json", dir, id) }

// List returns every session of the host.
func List() []Session {
	var all []Session
	for _, info := range kernel.Sessions() {
		s := Session{Info: info}
		var r Record
		// Newer kernels reuse numbers, so a record may be another session's.
		if data, err := os.ReadFile(recordFile(info.ID)); err == nil && json.Unmarshal(data, &r) == nil && r.Target.Equal(info.Target) {
			s.Record = &r
		}
		all = append(all, s)
	}
	return all
}

// Save records session id. The caller holds the [Lock].
func Save(id int, r Record) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	temporary := recordFile(id) + ".new"
	if err := os.WriteFile(temporary, data, 0o644); err != nil {
		return err
	}
	return os.Rename(temporary, recordFile(id))
}

func forget(id int) error {
	if err := os.Remove(recordFile(id)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Lock keeps two commands from making or ending sessions at once.
func Lock(ctx context.Context) (unlock func(), err error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(dir+"/lock", os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	unlock = func() { _ = f.Close() }
	returned := make(chan struct{})
	var lockErr error
	go func() {
		defer close(returned)
		lockErr = unix.Flock(int(f.Fd()), unix.LOCK_EX)
	}()
	select {
	case <-returned:
		err = lockErr
	case <-ctx.Done():
		go func() { <-returned; unlock() }()
		return nil, errors.New("another iscsiboot is still attaching or detaching")
	}
	if err != nil {
		unlock()
		return nil, fmt.Errorf("locking %s: %w", f.Name(), err)
	}
	return unlock, nil
}
