package hook

import (
	"errors"

	"github.com/iscsiboot/iscsiboot/boot"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/system/rootfs"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// hook is the settings of a boot under dracut or initramfs-tools.
type hook struct {
	*settings.Settings
	// config has the sources that they came from.
	config boot.Config
}

// loadHook returns what it could read, even with an error.
func loadHook(typed []string) (h hook, err error) {
	h.config = boot.Config{Initramfs: true, Settings: typed}
	if h.Settings, err = settings.Load(settings.Sources{Boot: true, Flags: typed}); h.Root == rootLink {
		// This is dracut's way to say that netroot= names the root.
		h.Root, h.config.Settings = "", append([]string{"root="}, typed...)
	}
	return h, err
}

func (h hook) rootIsLUN() bool { return !h.RootIsFileSystem() }

// asked reports whether this boot is ours. A faulty root path asks for iSCSI as
// much as a sound one; any other slip must not hold up a local disk.
func (h hook) asked(loadErr error) bool {
	var syntax *rootpath.SyntaxError
	return !h.Off && (h.AsksForISCSI() || errors.As(loadErr, &syntax) || h.Root != "" && h.rootIsLUN())
}

// mayNeedFirmware reports whether the iBFT's target is the place to look, should no local disk have the root.
func (h hook) mayNeedFirmware() bool {
	return !h.Off && rootfs.IsBlockDevice(h.Root) && h.FirmwareHasTarget()
}
