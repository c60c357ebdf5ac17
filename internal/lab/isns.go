package lab

import (
	"fmt"
	"strings"
)

// An ISNS is open-isns's server, with its database in memory and no default
// discovery domain.
type ISNS struct {
	*Process

	host *Host
	env  []string
}

// ISNS starts isnsd with config as further lines of its configuration file, and
// waits until it serves.
func (h *Host) ISNS(config ...string) *ISNS {
	h.t.Helper()
	d := &ISNS{host: h, env: []string{"env",
		"LD_LIBRARY_PATH=" + Package(h.t, "libisns0") + "/usr/lib/x86_64-linux-gnu",
		"PATH=" + Package(h.t, "open-isns-server") + "/usr/sbin:" + Package(h.t, "open-isns-utils") + "/usr/sbin:/usr/sbin:/usr/bin:/sbin:/bin"}}
	const common = "SourceName=iqn.2026-01.com.example:isns\nHostName=isns\nSecurity=0\nControlSocket=/run/isnsctl\n"
	h.WriteFile("/etc/isns/isnsadm.conf", common)
	h.WriteFile("/etc/isns/isnsd.conf", common+"PIDFile=/run/isnsd.pid\nDefaultDiscoveryDomain=0\n"+strings.Join(config, "\n")+"\n")
	d.Process = h.Start(append(d.env, "isnsd", "--foreground")...)
	// isnsd says nothing when it is ready.
	d.Script(`for i in $(seq 600); do ss -Hltnp | grep -q isnsd && ss -Hlx | grep -q isnsctl && exit; sleep 0.05; done; exit 1`)
	return d
}

// Script runs shell commands, among which isnsadm works, and returns their output.
func (d *ISNS) Script(commands string) string {
	d.host.t.Helper()
	return d.host.Must(append(d.env[:len(d.env):len(d.env)], "sh", "-ec", commands)...)
}

// Register registers a network entity with objects in isnsadm's notation, such
// as "target=NAME portal=192.0.2.1:3260".
func (d *ISNS) Register(entity, objects string) {
	d.host.t.Helper()
	d.Script("set -f; isnsadm --local --register entity=" + entity + " " + objects)
}

// Domain makes a discovery domain, with or without the boot feature.
func (d *ISNS) Domain(name string, boot bool, members ...string) {
	d.host.t.Helper()
	features := "none"
	if boot {
		features = "boot"
	}
	// Given the members at once, isnsd leaves out those that are in another domain.
	d.Script(fmt.Sprintf(`id=$(isnsadm --local --dd-register dd-name=%s dd-features=%s | sed -n 's/.*DD ID = //p')
		isnsadm --local --dd-register dd-id=$id dd-member-name=%s`, name, features, strings.Join(members, " dd-member-name=")))
}

// ISNSAdvert returns the RFC 4018 registration of an iSNS server, for SLPD.
func ISNSAdvert(server string, priority int) string {
	return fmt.Sprintf("service:iscsi:sms://%s,en,65535\nprotocols=isns\ntransports=tcp\nserver-priority=%d\n\n", server, priority)
}
