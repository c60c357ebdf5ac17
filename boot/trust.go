package boot

import (
	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// dhcpTrust puts the policy before every DHCP reply. forPath says that the
// reply's root path would be used, and so has to be allowed too. A renewal's
// is not: a portal in quarantine must not cost the host its address.
func (r *run) dhcpTrust(forPath bool) dhcp.Trust {
	return dhcp.Trust{Key: r.dhcpKey, Check: func(reply dhcp.Reply) error {
		if reply.Fault != nil {
			return r.guard.Refuse("%w (iscsiboot.dhcp.key)", reply.Fault)
		}
		if err := r.guard.Believes("DHCP server", reply.Server); err != nil {
			return err
		}
		// Anyone can write a believed server's address in option 54, and nothing
		// tells such a sender from a relay.
		if err := r.guard.Believes("DHCP relay or sender", reply.Sender); err != nil || !forPath || !rootpath.Is(reply.RootPath) {
			return err
		}
		path, err := rootpath.Parse(reply.RootPath)
		switch {
		case err != nil && len(r.settings.Policy.Allow) > 0:
			// It would end the run before the right server is heard.
			return r.guard.Refuse("the root path from DHCP server %v cannot be checked against iscsiboot.allow: %w", reply.Server, err)
		case err == nil && path.Host != "":
			return r.guard.Portal(path.Portal, path.Target)
		}
		return nil
	}}
}
