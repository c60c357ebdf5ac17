package kernel

import (
	"errors"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/sysfs"
)

// Auto leaves a time to [Tuning.For].
const Auto = -2

// MaxReplacementTimeout is 23 days, about the most that the kernel can count
// at 1000 ticks a second. It serves better than -1, "for ever": the kernel cuts
// a positive timeout short at power-off, and would otherwise hang there.
const MaxReplacementTimeout = 2_000_000

// Tuning is what the kernel does with a session, beyond what was negotiated.
// Times are in seconds.
type Tuning struct {
	// ReplacementTimeout is how long I/O waits for a lost connection before
	// it fails; -1 is for ever.
	ReplacementTimeout        int
	PingInterval, PingTimeout int

	AbortTimeout, LUResetTimeout, TargetResetTimeout int

	CommandsMax, QueueDepth uint16
}

// DefaultTuning has open-iscsi's defaults.
func DefaultTuning() Tuning {
	return Tuning{
		ReplacementTimeout: Auto, PingInterval: Auto, PingTimeout: Auto,
		AbortTimeout: 15, LUResetTimeout: 30, TargetResetTimeout: 30,
		CommandsMax: 128, QueueDepth: 32,
	}
}

// For fills in what is [Auto], as open-iscsi advises. A path under dm-multipath
// must fail soon, so that another takes over. A lone path must wait, and not be
// dropped for a target that is merely slow.
func (t Tuning) For(multipath bool) Tuning {
	replacement, ping := MaxReplacementTimeout, 0
	if multipath {
		replacement, ping = 5, 5
	}
	for field, value := range map[*int]int{&t.ReplacementTimeout: replacement, &t.PingInterval: ping, &t.PingTimeout: ping} {
		if *field == Auto {
			*field = value
		}
	}
	return t
}

// DetectSilence has TCP give up a path that has been dead for ten seconds. Only
// do that if somebody will reconnect.
func DetectSilence(conn *net.TCPConn) error {
	const limit = 10 * time.Second
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var optionErr error
	err = raw.Control(func(fd uintptr) {
		optionErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
	})
	return errors.Join(err, optionErr, conn.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: limit / 2, Interval: time.Second}))
}

// Persist stops sd from failing a command for its age or its retries. It would
// do that to whatever waited three minutes for a target, at the unit attention
// that greets the new connection. Kernels before 5.10 lack the setting.
func (s *Session) Persist() {
	for _, file := range sysfs.Glob(sessionDir(s.ID) + "/device/target*/*/scsi_disk/*/max_retries") {
		_ = os.WriteFile(file, []byte("-1"), 0)
	}
}
