package test

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// A scene is a network on which everything is right, until a mistake is made.
type scene struct {
	*lab.Lab
	t            *testing.T
	server, host *lab.Host
	target       *lab.Tgt
}

const (
	static   = "ip=192.0.2.50:::24::eth0:none "
	routed   = "ip=192.0.2.50::192.0.2.254:24::eth0:none netroot=iscsi:198.51.100.1::::" + rootName
	atServer = static + "netroot=iscsi:192.0.2.1::::"
	atLUN    = static + "netroot=iscsi:192.0.2.1:::%s:" + rootName
	noPath   = static + "netroot=iscsi:::::"
)

func dropInput(h *lab.Host, match string) {
	h.Must("nft", "add table inet t; add chain inet t in { type filter hook input priority 0; }; add rule inet t in "+match+" drop")
}

func (s *scene) router() *lab.Host {
	s.Segment("198.51.100.0/24")
	return s.Router("192.0.2.254", "198.51.100.254")
}

// narrowSwitch has both ends use jumbo frames, which the switch between them loses.
func (s *scene) narrowSwitch() {
	for _, h := range []*lab.Host{s.server, s.host} {
		h.Must("ip", "link", "set", "eth0", "mtu", "9000")
	}
}

// trunk has a switch send LLDP, and a host on VLAN 7 its frames, until the test ends.
func (s *scene) trunk() {
	const lldp = "\x01\x80\xc2\x00\x00\x0e\x02\x00\x00\x00\x00\x01\x88\xcc" + "\x02\x07\x04\x02\x00\x00\x00\x00\x01" + "\x04\x08\x05Gi1/0/7" + "\x06\x02\x00\x78" + "\x0a\x05rack4\x00\x00"
	const tagged = "\xff\xff\xff\xff\xff\xff\x02\x00\x00\x00\x00\x02\x81\x00\x00\x07\x08\x06"
	s.server.NIC(0).Cut()
	send := s.host.NIC(0).Inject()
	go func() {
		for ; s.t.Context().Err() == nil; time.Sleep(100 * time.Millisecond) {
			send([]byte(lldp))
			send(append([]byte(tagged), make([]byte, 46)...))
		}
	}()
}

var mistakes = []struct {
	code  string
	words string
	make  func(*scene)
	// holds are the value to change, and what else the message must have.
	holds []string
}{
	{"unknown-setting", "iscsiboot.timout=5", nil, []string{"iscsiboot.timeout"}},
	{"bad-setting", static + "rd.iscsi.target.port=x", nil, []string{`"x"`}},
	{"bad-root-path", "netroot=iscsi:192.0.2.1:" + rootName, nil, []string{"fix: write iscsi:192.0.2.1::::" + rootName}},
	{"root-path-is-url", "netroot=iscsi://me%placeholder@192.0.2.1/" + rootName + "/16?target_password=placeholder", nil, []string{"fix: write iscsi:192.0.2.1:::10:" + rootName}},
	{"bad-dhcp-root-path", "", func(s *scene) { s.server.Dnsmasq(option17("iscsi:192.0.2.1:" + rootName)) }, []string{"DHCP server 192.0.2.1", "iscsi:192.0.2.1::::"}},

	{"no-interface", "", func(s *scene) { s.host.Must("ip", "link", "del", "eth0") }, []string{"driver"}},
	{"unknown-interface", "ip=ens3:dhcp", nil, []string{"ens3", "eth0"}},
	{"no-carrier", "", func(s *scene) { s.host.NIC(0).Cut() }, []string{"eth0", "cable"}},
	{"no-lease", "", nil, []string{"eth0", "DHCP server"}},
	{"only-vlans", "iscsiboot.timeout=4", (*scene).trunk, []string{"vlan=eth0.7:eth0", "port Gi1/0/7 of switch rack4"}},
	{"no-ipv6", "ip=eth0:auto6", nil, []string{"eth0", "IPv6"}},
	{"address-taken", atServer + rootName, func(s *scene) { s.Host("squatter", "192.0.2.50") }, []string{"192.0.2.50", "52:54:00"}},

	{"root-path-not-iscsi", "iscsiboot.timeout=12", func(s *scene) { s.server.Dnsmasq(option17("192.0.2.1:/srv/nfs")) }, []string{"192.0.2.1:/srv/nfs"}},
	{"no-firmware-target", "rd.iscsi.firmware", func(s *scene) { setIBFT(s.Lab, s.host, nil) }, []string{"rd.iscsi.firmware"}},
	{"slp-silent", noPath, nil, []string{"iscsiboot-slpd", "427"}},
	{"slp-scope", noPath + " iscsiboot.slp.agent=192.0.2.1 iscsiboot.slp.scope=lab", func(s *scene) { s.server.SLPD(lab.Registration("192.0.2.1:3260", rootName)) }, []string{"scope lab", "iscsiboot.slp.scope"}},
	{"slp-unknown-target", noPath + dataName + " iscsiboot.slp.agent=192.0.2.1", func(s *scene) { s.server.SLPD(lab.Registration("192.0.2.1:3260", rootName)) }, []string{dataName}},
	{"not-on-boot-list", noPath + " iscsiboot.slp.agent=192.0.2.1", func(s *scene) { s.server.SLPD(lab.Registration("192.0.2.1:3260", rootName, dataName)) }, []string{hostName, "boot-list"}},
	{"isns-silent", noPath + " iscsiboot.timeout=12 iscsiboot.isns=192.0.2.1", nil, []string{"192.0.2.1:3205"}},
	{"several-targets", atServer, func(s *scene) { s.target.Add(lab.Target{Name: dataName}) }, []string{dataName, rootName}},

	{"unknown-host", "netroot=iscsi:nas.example.com::::" + rootName, func(s *scene) { s.server.Dnsmasq("local=/example.com/") }, []string{"nas.example.com"}},
	{"dns-silent", static + "nameserver=192.0.2.1 netroot=iscsi:nas.example.com::::" + rootName, nil, []string{"nas.example.com"}},
	{"card-without-lease", static + "ip=eth1:dhcp iscsiboot.timeout=8 netroot=iscsi:198.51.100.1::::" + rootName, func(s *scene) { s.host.Plug(s.Segment("198.51.100.0/24"), "") }, []string{"eth1 has no lease"}},
	{"no-route", static + "netroot=iscsi:198.51.100.1::::" + rootName, nil, []string{"198.51.100.1", "192.0.2.50/24"}},
	{"router-silent", routed, nil, []string{"router 192.0.2.254"}},
	{"router-refuses", routed, func(s *scene) { s.Router("192.0.2.254") }, []string{"router 192.0.2.254", "198.51.100.1", "unreachable"}},
	{"lost-beyond-router", routed, func(s *scene) { s.router(); s.Host("far", "198.51.100.1") }, []string{"router 192.0.2.254", "198.51.100.1", "route back"}},
	{"portal-absent", static + "netroot=iscsi:192.0.2.9::::" + rootName, nil, []string{"ARP", "192.0.2.9"}},
	{"portal-absent", "ip=[2001:db8::50]:::64::eth0:none netroot=iscsi:[2001:db8::9]::::" + rootName, nil, []string{"neighbour discovery", "2001:db8::9"}},
	{"portal-is-us", static + "netroot=iscsi:192.0.2.50::::" + rootName, nil, []string{"192.0.2.50", "eth0"}},
	{"port-filtered", atServer + rootName, func(s *scene) { dropInput(s.server, "tcp dport 3260") }, []string{"a ping", "port 3260"}},
	{"port-filtered", atServer + rootName, func(s *scene) { dropInput(s.server, "meta nfproto ipv4") }, []string{"answers ARP", "port 3260"}},
	{"port-closed", atServer + rootName, func(s *scene) { s.target.Kill() }, []string{"192.0.2.1:3260"}},
	{"wrong-port", static + "netroot=iscsi:192.0.2.1::80::" + rootName, (*scene).webServer, []string{"port 80", "3260 is open"}},
	{"mtu", atServer + rootName, (*scene).narrowSwitch, []string{"MTU to 1500", "9000"}},
	{"mtu", atServer + rootName + " iscsiboot.timeout=20", func(s *scene) { s.narrowSwitch(); dropInput(s.server, "meta l4proto icmp") }, []string{"192.0.2.1:3260", "MTU"}},
	{"target-stalls", atServer + rootName, func(s *scene) { s.target.Freeze() }, []string{"192.0.2.1:3260", "log"}},
	{"target-misspelt", atServer + "iqn.2026-01.com.example:roto", func(s *scene) { s.target.Add(lab.Target{Name: dataName}) }, []string{"fix: write " + rootName, rootName + ", " + dataName}},
	{"target-unknown", atServer + dataName, nil, []string{"shows " + rootName, hostName}},
	{"target-hidden", atServer + rootName, func(s *scene) { tgtadm(s.target, "-m target -o unbind --tid 1 --initiator-address ALL") }, []string{"fix: add " + hostName}},
	{"proxy", atServer + rootName + " iscsiboot.socks=192.0.2.1:80", (*scene).webServer, []string{"192.0.2.1:80"}},

	{"chap-wanted", atServer + rootName, func(s *scene) { requireCHAP(s.target) }, []string{"rd.iscsi.username="}},
	{"chap-refused", atServer + rootName + oneWay + "x", func(s *scene) { requireCHAP(s.target) }, []string{`"node1"`}},
	{"no-mutual-chap", atServer + rootName + mutual, nil, []string{"mutual CHAP", rootName}},
	{"target-chap-wrong", atServer + rootName + mutual + "x", func(s *scene) { requireCHAP(s.target) }, []string{"rd.iscsi.in.password"}},
	{"forbidden", atServer + rootName + " iscsiboot.allow=198.51.100.0/24", nil, []string{"192.0.2.1", "iscsiboot.allow"}},

	{"no-disk", atServer + dataName, func(s *scene) { s.target.Add(lab.Target{Name: dataName}) }, []string{dataName}},
	{"lun-missing", fmt.Sprintf(atLUN, "2"), nil, []string{"no LUN 2", "LUN 1, 10"}},
	{"lun-is-decimal", fmt.Sprintf(atLUN, "16"), nil, []string{"for LUN 16 write 10"}},
	{"lun-is-no-disk", fmt.Sprintf(atLUN, "0"), nil, []string{"controller", "LUN 1, 10"}},
	{"several-luns", atServer + rootName, nil, []string{"iscsi::::1:" + rootName}},
}

func (s *scene) webServer() {
	var listener net.Listener
	var err error
	if s.server.Do(func() { listener, err = net.Listen("tcp4", ":80") }); err != nil {
		s.t.Fatal(err)
	}
	server := &http.Server{Handler: http.NotFoundHandler()}
	go server.Serve(listener) //nolint:errcheck // it ends with Close
	s.t.Cleanup(func() { server.Close() })
}

func newScene(t *testing.T) *scene {
	l := lab.New(t)
	s := &scene{Lab: l, t: t, server: l.Host("server", "192.0.2.1"), host: l.Host("host", "")}
	s.target = s.server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20), 16: l.Disk(1 << 20)}})
	return s
}

// Rows share a code only where they are one mistake.
func TestEachMistakeHasItsCause(t *testing.T) {
	t.Parallel()
	lab.Need(t, "nft", "nftables")
	// They mostly wait, so all are under way at once.
	running := make([]*lab.Process, len(mistakes))
	for i, m := range mistakes {
		s := newScene(t)
		if m.make != nil {
			m.make(s)
		}
		running[i] = s.host.Start(lab.Binary(t, "iscsiboot"), "check", "--json", "--cmdline", asHost+" iscsiboot.timeout=6 "+m.words)
	}
	for i, m := range mistakes {
		r := running[i].Wait()
		t.Run(m.code, func(t *testing.T) {
			message := r.Stderr[max(strings.LastIndex(r.Stderr, "iscsiboot: "), 0):]
			t.Log("\n" + message)
			equalText(t, decode(t, r, max(r.Code, 1)).Error.Code, m.code)
			contains(t, message, append(m.holds, "\n  code: "+m.code+"\n")...)
			noSecret(t, r.Stdout+r.Stderr)
		})
	}
}

func TestManualExplainsEachCodeInOrder(t *testing.T) {
	find := func(file, pattern string) (codes []string) {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(text), -1) {
			codes = append(codes, m[1])
		}
		return codes
	}
	defined, explained := find("../internal/stage/cause/codes.go", `Code = "(.*)"`), find("../docs/troubleshooting.md", "(?m)^\\| `([a-z0-9-]+)` \\|")
	if len(defined) < len(mistakes) || !slices.Equal(defined, explained) {
		t.Errorf("defined:   %s\nexplained: %s", defined, explained)
	}
}

// Only check pings, and jumbo frames on one side alone do no harm to TCP.
func TestPathMTUIsTestedByCheckAlone(t *testing.T) {
	t.Parallel()
	s := newScene(t)
	s.host.Must("ip", "link", "set", "eth0", "mtu", "9000")
	expect(t, agent(t, s.host, "resolve", "--cmdline", atServer), 0)
	expectPackets(t, s.Net, "icmp", false)
	expect(t, agent(t, s.host, "check", "--cmdline", fmt.Sprintf(atLUN, "1")), 0, "path MTU 1500", "warning: this host's MTU is 9000")
}

func TestManyLUNsAreNotSick(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	luns := lab.LUNs{}
	for lun := range 120 {
		luns[1+lun] = l.Disk(1 << 20)
	}
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq()
	server.Tgt(lab.Target{Name: rootName, LUNs: luns})
	r := l.Shell(lab.Shell{}).Run("iscsiboot attach --timeout 0 --cmdline 'root=LABEL=any netroot=iscsi:192.0.2.1::::" + rootName + "'")
	expect(t, r, 0, "120 disks")
	expectAbsent(t, r.Stderr, "warning")
	expectPackets(t, l.Net, "icmp.type == 8", false)
}
