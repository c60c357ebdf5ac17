package iscsitcp

import (
	"os"
	"slices"
	"strconv"

	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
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
func (t Tuning) For(mapped bool) Tuning {
	replacement, ping := MaxReplacementTimeout, 0
	if mapped {
		replacement, ping = 5, 5
	}
	for field, value := range map[*int]int{&t.ReplacementTimeout: replacement, &t.PingInterval: ping, &t.PingTimeout: ping} {
		if *field == Auto {
			*field = value
		}
	}
	return t
}

// SetReplacementTimeout goes through sysfs, so that it outlasts iscsid's own on
// adoption. The kernel refuses it while the session is down.
func (s *Session) SetReplacementTimeout(seconds int) error {
	text := strconv.Itoa(seconds)
	if seconds < 0 {
		text = "off"
	}
	return os.WriteFile(sessionDir(s.ID)+"/recovery_tmo", []byte(text), 0)
}

// FitTimeout gives the session the replacement timeout that suits its use, if
// given leaves that open. Under a map, what multipathd has set stays: that is the
// administrator's fast_io_fail_tmo. It also sets it for maps that it then fails to make.
func (s *Session) FitTimeout(given Tuning, mapped bool) error {
	now, _ := strconv.Atoi(sysfs.Text(sessionDir(s.ID), "recovery_tmo"))
	want := given.For(mapped).ReplacementTimeout
	if now == want || mapped && given.ReplacementTimeout == Auto && now != MaxReplacementTimeout {
		return nil
	}
	return s.SetReplacementTimeout(want)
}

// SetPings changes them on a running connection. They stop at once, but start
// only with the next: nothing but iscsi_conn_start arms the kernel's timer.
func (s *Session) SetPings(t Tuning) error {
	both := []parameter{{paramPingInterval, strconv.Itoa(t.PingInterval)}, {paramPingTimeout, strconv.Itoa(t.PingTimeout)}}
	if t.PingInterval != 0 { // the timer must never find an interval without a timeout
		slices.Reverse(both)
	}
	return s.set(both...)
}

// Persist stops sd from failing a command for its age or its retries. It would
// do that to whatever waited three minutes for a target, at the unit attention
// that greets the new connection. Kernels before 5.10 lack the setting. It would
// also take a disk offline for good at the second command in a row that timed out.
func (s *Session) Persist(on bool) {
	retries, timeouts := "5", "2" // SD_MAX_RETRIES, SD_MAX_MEDIUM_TIMEOUTS
	if on {
		retries, timeouts = "-1", "1000000"
	}
	for _, disk := range sysfs.Glob(sessionDir(s.ID) + "/device/target*/*/scsi_disk/*") {
		_ = os.WriteFile(disk+"/max_retries", []byte(retries), 0)
		_ = os.WriteFile(disk+"/max_medium_access_timeouts", []byte(timeouts), 0)
	}
}
