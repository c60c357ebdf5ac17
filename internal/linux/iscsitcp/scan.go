package iscsitcp

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/linux/uevent"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Scan has the kernel add every unit that the target reports, which it does
// not do unprompted. Their block devices may follow later; see [Session.Await].
func (s *Session) Scan(ctx context.Context) ([]Unit, error) {
	host, err := s.hostDir()
	if err != nil {
		return nil, err
	}
	if err := interruptible(ctx, func() error { return os.WriteFile(host+"/scan", []byte("- - -"), 0) }); err != nil {
		return nil, err
	}
	info, err := Describe(s.ID)
	if err == nil && !info.LoggedIn() {
		err = fmt.Errorf("the connection of session %d broke during the scan; see the target's log", s.ID)
	}
	return info.Units, err
}

// Await returns the block device of a disk once its partitions are known.
func (s *Session) Await(ctx context.Context, lun rootpath.LUN) (string, error) {
	events, err := uevent.Listen()
	if err != nil {
		return "", err
	}
	defer events.Close()
	for {
		info, err := Describe(s.ID)
		if err != nil {
			return "", err
		}
		why := "the sd driver made no block device for it; see the kernel's log"
		if i := slices.IndexFunc(info.Units, func(u Unit) bool { return u.LUN == lun }); i >= 0 && info.Units[i].Device != "" {
			device := info.Units[i].Device
			err := interruptible(ctx, func() error { return settle(device) })
			if err == nil {
				return device, nil
			}
			why = err.Error()
		}
		for e := (uevent.Event{}); !e.Concerns("block"); {
			if e, err = events.Next(ctx); err != nil {
				return "", fmt.Errorf("LUN %s is not ready: %s", lun.Short(), why)
			}
		}
	}
}

// settle relies on the kernel reading a new disk's partition table within the
// first open, which later opens wait for.
func settle(device string) error {
	f, err := os.Open(device)
	if err != nil {
		return err
	}
	return f.Close()
}
