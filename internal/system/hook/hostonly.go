package hook

import (
	"context"
	"os"
	"path/filepath"
	"slices"

	"github.com/iscsiboot/iscsiboot/internal/linux/iscsitcp"
	"github.com/iscsiboot/iscsiboot/internal/linux/sysfs"
	"github.com/iscsiboot/iscsiboot/internal/network"
	"github.com/iscsiboot/iscsiboot/internal/session/records"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// hostOnly returns the settings that the next boot needs to find this host's disks
// again, and has from nowhere else. builder is dracut or initramfs-tools, and
// devices are MAJOR:MINOR of those that it wants beside the root.
func hostOnly(ctx context.Context, builder string, devices []string) (words []string) {
	sessions := slices.DeleteFunc(records.List(), func(s records.Session) bool {
		return !slices.ContainsFunc(s.Disks(), func(u iscsitcp.Unit) bool {
			return u.CarriesRoot() || slices.Contains(devices, sysfs.Text("/sys/block/"+filepath.Base(u.Device), "dev"))
		})
	})
	s, _ := settings.Load(settings.Sources{Foresee: true}) // the boot reports its faults
	if len(sessions) == 0 || s.Off || s.FirmwareHasTarget() {
		return nil
	}
	// The images of initramfs-tools are often shared, so they get nothing unless they could not boot without.
	lost := !s.AsksForISCSI()
	if !lost && builder != "dracut" {
		return nil
	}
	first := sessions[0]
	if name, _ := settings.StoredInitiator(settings.InitiatorFile); s.Initiator == "" && !name.Equal(first.Initiator) &&
		(first.Record == nil || first.Record.InitiatorSource == settings.File.String()) {
		words = append(words, "rd.iscsi.initiator="+string(first.Initiator))
	}
	if c := iscsitcp.Credentials(first.ID); lost && s.Login.Credentials.User == "" && (builder != "dracut" || c != s.Login.Fallback) {
		words = append(words, credentialWords(c)...)
	}
	for _, session := range sessions {
		if lost {
			words = append(words, pathWords(session)...)
		}
		if len(s.Network.Interfaces) == 0 {
			words = append(words, network.WordsFor(ctx, session.Portal)...)
		}
	}
	var distinct []string
	for _, word := range words {
		if !slices.Contains(distinct, word) {
			distinct = append(distinct, word)
		}
	}
	return distinct
}

func credentialWords(c rootpath.Credentials) (words []string) {
	if c.User != "" {
		words = []string{"rd.iscsi.username=" + c.User, "rd.iscsi.password=" + string(c.Secret)}
	}
	if c.ReverseUser != "" {
		words = append(words, "rd.iscsi.in.username="+c.ReverseUser, "rd.iscsi.in.password="+string(c.ReverseSecret))
	}
	return words
}

// pathWords keeps the paths that a boot of ours was given, for some may be down just now.
func pathWords(s records.Session) (words []string) {
	if s.Record != nil {
		for _, c := range s.Record.Candidates {
			if c.Source == settings.File.String() {
				words = append(words, "netroot="+c.Path)
			}
		}
	}
	if words != nil {
		return words
	}
	path := rootpath.Path{Portal: s.Portal, PortGiven: s.Portal.Port != rootpath.DefaultPort, Target: s.Target}
	if disks := s.Disks(); slices.ContainsFunc(disks, iscsitcp.Unit.CarriesRoot) {
		path.LUN = disks[slices.IndexFunc(disks, iscsitcp.Unit.CarriesRoot)].LUN
		path.LUNField = path.LUN.Short()
	}
	return []string{"netroot=" + path.String()}
}

// StoreHostOnly writes those settings into the tree of an image, if there are any.
func StoreHostOnly(ctx context.Context, builder, tree string, devices []string) error {
	words := hostOnly(ctx, builder, devices)
	if words == nil {
		return nil
	}
	text, err := settings.FileText(words)
	if err == nil {
		err = os.MkdirAll(filepath.Dir(tree+settings.HostOnlyFile), 0o755)
	}
	if err != nil {
		return err
	}
	return os.WriteFile(tree+settings.HostOnlyFile, []byte(text), 0o600)
}
