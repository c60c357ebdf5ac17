package lab

import (
	"fmt"
	"slices"
	"strings"
)

// Dnsmasq starts a DHCP and DNS server on all the host's interfaces, with
// config as further lines of its configuration file, and waits until it serves.
// Unless a line sets dhcp-range, it leases .100 to .199 of each of the host's
// IPv4 networks. As ever, dnsmasq names itself as router and DNS server.
//
//	host.Dnsmasq("dhcp-option=17,iscsi:192.0.2.1:::1:"+target, "host-record=san.example.com,192.0.2.1")
func (h *Host) Dnsmasq(config ...string) *Process {
	h.t.Helper()
	return h.StockDnsmasq(append([]string{"no-ping"}, config...)...)
}

// StockDnsmasq is Dnsmasq for one that pings each new address for 3 s before it offers it.
func (h *Host) StockDnsmasq(config ...string) *Process {
	h.t.Helper()
	Need(h.t, "dnsmasq", "dnsmasq-base")
	lines := []string{
		"no-resolv", "no-hosts", "log-dhcp", "log-queries", "log-facility=-",
		"dhcp-leasefile=/run/dnsmasq.leases",
	}
	if !slices.ContainsFunc(config, func(line string) bool { return strings.Contains(line, "dhcp-range=") }) {
		lines = append(lines, h.dhcpRanges()...)
	}
	file := h.lab.File(h.name+"-dnsmasq.conf", strings.Join(append(lines, config...), "\n")+"\n")
	p := h.Start("dnsmasq", "--no-daemon", "--conf-file="+file)
	p.WaitLog("started, version") // logged after the sockets are bound
	return p
}

func (h *Host) dhcpRanges() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	var lines []string
	for _, nic := range h.nics {
		for _, prefix := range nic.Addrs {
			if prefix.Addr().Is4() {
				a := prefix.Addr().As4()
				lines = append(lines, fmt.Sprintf("dhcp-range=%[1]s.100,%[1]s.199,1h", fmt.Sprintf("%d.%d.%d", a[0], a[1], a[2])))
			}
		}
	}
	return lines
}

// SLPD starts iscsiboot-slpd with registrations as the content of its file,
// and waits until it serves.
func (h *Host) SLPD(registrations string, flags ...string) *Process {
	h.t.Helper()
	file := h.lab.File(h.name+"-slp.reg", registrations)
	p := h.Start(slices.Concat([]string{Binary(h.t, "iscsiboot-slpd")}, flags, []string{file})...)
	p.WaitLog("iscsiboot-slpd: serving ")
	return p
}

// Registration returns the RFC 4018 registration of target at portal, such as
// "192.0.2.1:3260", for SLPD. The initiators in bootList may boot from it.
func Registration(portal, target string, bootList ...string) string {
	text := fmt.Sprintf("service:iscsi:target://%s/%s,en,65535\niscsi-name=%[2]s\n", portal, target) +
		"portal-group=1\ntransports=tcp\nauth-addr=any\nauth-cred=any\n"
	if len(bootList) == 0 {
		return text + "auth-name=any\n\n"
	}
	return text + fmt.Sprintf("auth-name=%s\nboot-list=%[1]s\n\n", strings.Join(bootList, ","))
}
