package boot

import (
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
)

// checkFirmware ends a run that wants only the iBFT's targets on a host that
// has none, before it touches the network. One image can then serve hosts with
// and without iSCSI.
func checkFirmware(s *settings.Settings, cfg Config) error {
	// The kernel command line of a host that runs from a local disk is about a
	// boot that is over, and must not get in the way of its commands.
	bootIsOver := !cfg.Initramfs && cfg.Cmdline == nil && s.RootIsFileSystem()
	if !s.OnlyFirmware() || len(s.Paths) > 0 || bootIsOver {
		return nil
	}
	return stage.Final(stage.Discovery, stage.ExitNoTarget, "%w", cause.Errorf(cause.NoFirmwareTarget,
		"%w; set up iSCSI boot in the firmware, or give a root path or netroot=dhcp", settings.ErrNoFirmwareTarget))
}
