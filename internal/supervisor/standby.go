package supervisor

import (
	"context"
	"encoding"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/spawn"
)

// No init knows of a supervisor that a boot has left behind, so none would start
// it again. It keeps a standby instead: a child that has been told all that it
// knows, through a pipe, and waits for its death.
const (
	standbyWord = "(standby)"
	standbyPipe = 3
	// standbyName keeps it from pidof and killall, which mean the supervisor.
	standbyName = "iscsi-standby"
	// deathSignal comes at once. The pipe stays open for as long as a thread of
	// the dead process waits for the disk, which may be until the standby acts.
	deathSignal = unix.SIGUSR1
	// youth is the age under which a crash may be one of many.
	youth = 10 * time.Second
)

// IsStandby reports whether this process was started by [KeepStandby].
func IsStandby() bool { return len(os.Args) > 1 && os.Args[len(os.Args)-1] == standbyWord }

// KeepStandby has one running until ctx ends. The state may hold secrets.
func KeepStandby(ctx context.Context, state encoding.BinaryMarshaler, log progress.Log) {
	delay := backoff.Backoff{First: time.Second, Max: time.Minute}
	for ctx.Err() == nil {
		began := time.Now()
		err := runStandby(ctx, state)
		if ctx.Err() != nil {
			return
		} else if time.Since(began) > youth {
			delay.Reset()
		}
		log.Infof("warning: the supervisor's standby: %v; starting it again", err)
		if delay.Wait(ctx, nil) != nil {
			return
		}
	}
}

func runStandby(ctx context.Context, state encoding.BinaryMarshaler) error {
	data, err := state.MarshalBinary()
	if err != nil {
		return err
	}
	theirs, ours, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ours.Close()
	runtime.LockOSThread() // the signal is for the end of this thread
	defer runtime.UnlockOSThread()
	// systemd spares the "@", and u-root's busybox takes the second word for the command.
	pid, err := spawn.Agent("/proc/self/exe", []string{"@" + standbyName, "iscsiboot", standbyWord},
		&syscall.ProcAttr{Files: []uintptr{0, 1, 2, standbyPipe: theirs.Fd()}, Sys: &syscall.SysProcAttr{Setsid: true, Pdeathsig: deathSignal}})
	if _ = theirs.Close(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _, _ = ours.Write([]byte{0}) })()                   // any byte dismisses it
	_, _ = ours.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(data))), data...)) // its end tells more
	status, err := spawn.Wait(pid)
	if err != nil {
		return err
	}
	return fmt.Errorf("it ended with wait status %#x", uint32(status))
}

// StandBy reads the state, and returns true once the supervisor has died without a word.
func StandBy(state encoding.BinaryUnmarshaler) (takeOver bool, err error) {
	began := time.Now()
	died := make(chan os.Signal, 1)
	signal.Notify(died, deathSignal)
	defer signal.Stop(died)
	_ = os.WriteFile("/proc/self/comm", []byte(standbyName), 0)
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte("-1000"), 0)
	_ = unix.Mlockall(unix.MCL_CURRENT | unix.MCL_FUTURE | unix.MCL_ONFAULT) // Harden reports it
	unix.CloseOnExec(standbyPipe)
	pipe := os.NewFile(standbyPipe, "supervisor")
	defer pipe.Close()
	var length [4]byte
	if _, err := io.ReadFull(pipe, length[:]); err != nil {
		return false, err
	}
	data := make([]byte, binary.BigEndian.Uint32(length[:]))
	if _, err := io.ReadFull(pipe, data); err != nil {
		return false, err
	} else if err := state.UnmarshalBinary(data); err != nil {
		return false, err
	}
	dismissed := make(chan bool, 1)
	go func() { n, _ := pipe.Read(length[:]); dismissed <- n > 0 }()
	select {
	case <-died:
	case yes := <-dismissed:
		if yes {
			return false, nil
		}
	}
	if time.Since(began) < youth {
		pause(context.Background(), time.Second)
	}
	return true, nil
}
