package sessions

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/kernel"
	"github.com/iscsiboot/iscsiboot/internal/rundir"
)

// Nothing here may need a disk, or the lock that an attach which waits for one holds.

// rescuePatience is how long a command waits to see its effect.
const rescuePatience = 15 * time.Second

// Block is one reason why a supervisor keeps I/O from a portal that answers.
type Block struct {
	// Subject is a device, or the session's number.
	Subject string `json:"subject"`
	Reason  string `json:"reason"`
	// Token stands for exactly this state of things. It is empty if that cannot be accepted.
	Token string `json:"token"`
}

// consentFile is apart from the record, which only the supervisor writes.
func (r *Record) consentFile() string { return strings.TrimSuffix(r.file, ".json") + ".accept" }

// Consent returns the tokens of the blocks that the administrator has accepted.
func (r *Record) Consent() []string {
	if data, err := os.ReadFile(r.consentFile()); err == nil && r.file != "" {
		return strings.Split(string(data), "\n")
	}
	return nil
}

// ForgetConsent is for when that has had its effect.
func (r *Record) ForgetConsent() {
	if r.file != "" {
		_ = os.Remove(r.consentFile())
	}
}

// Accept lifts the blocks of one disk, or of a whole session, and returns the
// sessions as they are once those are up or a while has passed.
func Accept(ctx context.Context, which string) ([]Session, error) {
	chosen, device, err := blocked(which)
	if err != nil {
		return nil, err
	}
	consent := make([][]string, len(chosen))
	for i, s := range chosen {
		for _, b := range s.Record.Blocks {
			if device != "" && b.Subject != device {
				continue
			} else if b.Token == "" {
				return nil, fmt.Errorf("%s cannot take its waiting I/O, because %s; mend that on the target, or run iscsiboot fail %[1]s", b.Subject, b.Reason)
			}
			consent[i] = append(consent[i], b.Token)
		}
	}
	if len(slices.Concat(consent...)) == 0 {
		return nil, fmt.Errorf("%s has nothing to accept; see iscsiboot status", which)
	}
	for i, s := range chosen {
		if err := rundir.ReplaceFile(s.Record.consentFile(), []byte(strings.Join(append(s.Record.Consent(), consent[i]...), "\n"))); err != nil {
			return nil, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, rescuePatience)
	defer cancel()
	// Of a session that is up again the kernel says nothing.
	for delay := (backoff.Backoff{First: 50 * time.Millisecond, Max: 500 * time.Millisecond}); delay.Wait(ctx, nil) == nil; {
		if chosen = choose(which); !slices.ContainsFunc(chosen, func(s Session) bool { return !s.LoggedIn() && s.Record.Supervised() }) {
			break
		}
	}
	return chosen, nil
}

// Fail ends the I/O that waits for one disk, or for a whole session, and removes
// that. It returns the devices that are gone.
func Fail(ctx context.Context, which string) (devices []string, err error) {
	chosen, device, err := blocked(which)
	if err != nil {
		return nil, err
	}
	k, err := kernel.Connect()
	if err != nil {
		return nil, err
	}
	defer k.Close()
	ctx, cancel := context.WithTimeout(ctx, rescuePatience)
	defer cancel()
	for _, s := range chosen {
		for _, disk := range s.Disks() {
			if disk.Device == device {
				return []string{device}, disk.Remove(ctx)
			} else if device == "" {
				devices = append(devices, disk.Device)
			}
		}
		if device == "" {
			s.Record.Remove()
			err = errors.Join(err, k.Session(s.ID).Destroy())
		}
	}
	return devices, err
}

// blocked returns those of the sessions that are down, and the device if which names one.
func blocked(which string) (down []Session, device string, err error) {
	chosen := choose(which)
	if which == "" || len(chosen) == 0 {
		return nil, "", fmt.Errorf("%s: %w; see iscsiboot status", which, ErrNoMatch)
	}
	if down = slices.DeleteFunc(chosen, func(s Session) bool { return s.ID == 0 || s.LoggedIn() }); len(down) == 0 {
		return nil, "", fmt.Errorf("the session of %s is up, so nothing waits; iscsiboot detach ends it", which)
	}
	return down, deviceNamed(which), nil
}
