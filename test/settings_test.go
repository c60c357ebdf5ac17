package test

import (
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestSettingsOfPeers(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "")
	server.Dnsmasq("dhcp-option=option:root-path,iscsi:192.0.2.10::::iqn.2019-02.com.example:root")
	tgt := server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}})
	run := func(command, cmdline string) lab.Result { return agent(t, h, command, "--json", "--cmdline", cmdline) }

	expectCandidates(t, run("resolve", "root=dhcp"), candidate{"192.0.2.10", 3260, 0, "iqn.2019-02.com.example:root", "dhcp"})
	v6 := l.Host("v6", "2001:db8::20")
	v6.Gateway("2001:db8::1")
	expectCandidates(t, agent(t, v6, "resolve", "--json", "--cmdline", asHost+" netroot=iscsi:[2001:db8:1::2]::::iqn.2003-01.com.example.host:ro"),
		candidate{"2001:db8:1::2", 3260, 0, "iqn.2003-01.com.example.host:ro", "cmdline"})
	expect(t, run("resolve", "netroot=iscsi:192.0.2.10:::1;x:iqn.2026-08.com.example:d1"), 2, `LUN field "1;x"`)
	// udev calls this one lun-0x0100000000000000.
	expectCandidates(t, run("resolve", "netroot=iscsi:192.0.2.10:::0100-0000-0000-0000:"+dataName), candidate{"192.0.2.10", 3260, 256, dataName, "cmdline"})

	r := run("resolve", "root=UUID=1234 rootdelay=5 netroot=nbd:192.0.2.9:placeholder56 rd.iscsi.transport=bnx2i "+
		"netroot=iscsi:node1:placeholder12:nas:placeholder34@192.0.2.10::::iqn.2015-09.com.example:root")
	expect(t, r, 0, "root path: iscsi:192.0.2.10::::iqn.2015-09.com.example:root", "no iSCSI root path", "always use iscsi_tcp")
	if strings.Contains(r.Stdout+r.Stderr, "placeholder") {
		t.Errorf("a secret shows: %v", r)
	}

	// tgt compares the bytes of an initiator's name.
	tgt.Admin("--mode", "target", "--op", "unbind", "--tid", "1", "--initiator-address", "ALL")
	tgt.Admin("--mode", "target", "--op", "bind", "--tid", "1", "--initiator-name", "iqn.2026-08.com.example:node1")
	h.WriteFile("/etc/iscsi/iscsi.initramfs", "ISCSI_INITIATOR=iqn.2026-08.com.example:other\nISCSI_TARGET_NAME="+rootName+"\nISCSI_TARGET_IP=\"192.0.2.9 192.0.2.1\"\n")
	expect(t, run("check", "iscsi_target_ip=192.0.2.1"), 5, "as iqn.2026-08.com.example:other")
	expectCandidates(t, run("check", "rd.iscsi.initiator=IQN.2026-08.COM.Example:Node1"),
		candidate{"192.0.2.9", 3260, 0, rootName, "file"}, candidate{"192.0.2.1", 3260, 0, rootName, "file"})
}
