package boot

import (
	"errors"
	"fmt"

	"github.com/iscsiboot/iscsiboot/internal/network/uplink"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// rootPaths returns what the settings say or, failing that, DHCP. If neither
// does, it returns one blank path. An interface whose lease supplied a path
// moves to the front of up.
func (r *run) rootPaths(up []uplink.Uplink) ([]login.Candidate, []uplink.Uplink, error) {
	var given []login.Candidate
	add := func(path rootpath.Path, from settings.Source, source string, via ...uplink.Uplink) {
		r.report.Note("root path: %v, from %s", path, source)
		path.Credentials = r.settings.Login.Complete(r.withDHCPCredentials(r.settings.Login.CredentialsFor(path.Credentials, from), via), from)
		given = append(given, login.Candidate{Path: path, Source: source})
	}
	for i, path := range r.settings.Paths {
		from := r.settings.SourceOfPath(i)
		add(path, from, from.String(), up...)
	}
	if len(given) > 0 {
		return given, up, nil
	}
	var bad error
	for _, u := range up {
		for _, lease := range u.Leases() {
			path, err := rootpath.Parse(lease.RootPath)
			switch {
			case lease.RootPath == "":
			case !rootpath.Is(lease.RootPath):
				r.report.Note("root path: the one from DHCP server %v is not for iSCSI; ignored", lease.Server)
			case err != nil && lease == u.Lease6:
				bad = stage.Final(stage.Settings, stage.ExitSettings, "%w", cause.Errorf(cause.BadDHCPRootPath, "option 59 from DHCPv6 server %v: %w", lease.Server, err))
			case err != nil:
				bad = stage.Final(stage.Settings, stage.ExitSettings, "%w",
					cause.Errorf(cause.BadDHCPRootPath, "from DHCP server %v (option 17 or the boot file name): %w", lease.Server, err))
			default:
				if add(path, settings.Unset, login.SourceDHCP, u); len(given) == 1 {
					up = withFirst(up, u.Name)
				}
				if second, err := rootpath.Parse(lease.SecondRootPath); err == nil {
					add(second, settings.Unset, login.SourceDHCP, u)
				} else if lease.SecondRootPath != "" {
					r.report.Note("warning: option 43.202 from DHCP server %v: %v; ignored", lease.Server, err)
				}
			}
		}
	}
	switch {
	case len(given) > 0:
		return given, up, nil
	case bad != nil:
		return nil, nil, bad
	}
	blank := rootpath.Path{Portal: rootpath.Portal{Port: rootpath.DefaultPort}}
	blank.Credentials = r.settings.Login.Complete(r.withDHCPCredentials(r.settings.Login.Credentials, up), settings.Unset)
	return []login.Candidate{{Path: blank}}, up, nil
}

// noRootPath explains a search that was made for want of a root path.
func noRootPath(up []uplink.Uplink, searchErr error) error {
	for _, u := range up {
		for _, lease := range u.Leases() {
			_, err := rootpath.Parse(lease.RootPath)
			if syntax, ok := errors.AsType[*rootpath.SyntaxError](err); ok && lease.RootPath != "" && cause.Of(searchErr) == cause.SLPSilent {
				return cause.Errorf(cause.RootPathNotISCSI, "DHCP's root path %.100q is not for iSCSI; have DHCP server %v send this host iscsi:SERVER::::TARGET; "+
					"no SLP agent answered either", syntax.Path, lease.Server).Instead(searchErr)
			}
		}
	}
	return fmt.Errorf("neither the settings nor DHCP give a root path, and %w", searchErr)
}

// withDHCPCredentials turns to iPXE's CHAP options in DHCP if nothing else names a user.
func (r *run) withDHCPCredentials(given rootpath.Credentials, up []uplink.Uplink) rootpath.Credentials {
	for _, u := range up {
		if given.User != "" || u.Lease == nil || u.Lease.Credentials == (rootpath.Credentials{}) {
			continue
		}
		leased := u.Lease.Credentials
		if given.ReverseUser != "" {
			leased.ReverseUser, leased.ReverseSecret = given.ReverseUser, given.ReverseSecret
		}
		if err := leased.Check(); err != nil {
			r.report.Note("warning: CHAP options 175.190 to 175.193 from DHCP server %v: %v; ignored", u.Lease.Server, err)
			continue
		}
		given = leased
	}
	return given
}
