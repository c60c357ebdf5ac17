package lab

import "path/filepath"

// Kea4 starts Kea's DHCPv4 server with config as its file, and waits until it
// serves. Like Kea6 and Dhcpd, it finds the leases of its last run on the host.
func (h *Host) Kea4(config string) *Process {
	h.t.Helper()
	return h.kea("kea-dhcp4", config, "DHCP4_STARTED")
}

// Kea6 is Kea4 for DHCPv6.
func (h *Host) Kea6(config string) *Process {
	h.t.Helper()
	return h.kea("kea-dhcp6", config, "DHCP6_STARTED")
}

func (h *Host) kea(name, config, ready string) *Process {
	h.t.Helper()
	Need(h.t, "kea-lfc", "kea-common")
	return h.unpackedServer(name+"-server", name, ready, "-c", h.lab.File(h.name+"-"+name+".conf", config))
}

// Dhcpd starts ISC's DHCPv4 server with config as its file, and waits until it
// serves.
func (h *Host) Dhcpd(config string) *Process {
	h.t.Helper()
	return h.unpackedServer("isc-dhcp-server", "dhcpd", "Server starting service", "-d", "--no-pid", "-cf", h.lab.File(h.name+"-dhcpd.conf", config))
}

// Bootpd starts the CMU BOOTP server with bootptab as its file, and waits until
// it has read it.
func (h *Host) Bootpd(bootptab string) *Process {
	h.t.Helper()
	// It exits unless its own host name resolves.
	h.WriteFile("/etc/hosts", h.NIC(0).Addrs[0].Addr().String()+" bootpd\n")
	return h.unpackedServer("bootp", "bootpd", " entries (", "-s", "-d4", "-h", "bootpd", h.lab.File(h.name+"-bootptab", bootptab))
}

// unpackedServer runs a daemon from a package that is not installed, with the
// host's /run/lib in place of /var/lib.
func (h *Host) unpackedServer(debianPackage, name, ready string, args ...string) *Process {
	h.t.Helper()
	const script = `mkdir -p /run/lib/kea /run/lib/dhcp /run/kea /run/lock/kea; touch /run/lib/dhcp/dhcpd.leases
		mount --bind /run/lib /var/lib; exec "$0" "$@"`
	argv := []string{"unshare", "--mount", "sh", "-ec", script, filepath.Join(Package(h.t, debianPackage), "usr/sbin", name)}
	p := h.lab.start(h.t, h.name+"-"+name, h.command(append(argv, args...)...))
	p.WaitLog(ready)
	return p
}
