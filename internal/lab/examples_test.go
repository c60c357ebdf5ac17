package lab_test

import (
	"os"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// TestExamples gives the manual's example files to the servers they are for.
func TestExamples(t *testing.T) {
	t.Parallel()
	lab.Need(t, "busybox", "busybox-static")
	example := func(name string) string {
		text, err := os.ReadFile("../../docs/examples/" + name)
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	l := lab.New(t)
	server, client := l.Host("server", "192.0.2.1"), l.Host("client", "")

	server.Dnsmasq(example("dnsmasq.conf"))
	client.Must("ip", "link", "set", "eth0", "up")
	client.WriteFile("/etc/show-lease", "#!/bin/sh\nenv\n")
	lease := client.Must("sh", "-c", "chmod +x /etc/show-lease; busybox udhcpc -fq -T1 -O17 -s/etc/show-lease")
	contains(t, lease, "rootpath=iscsi:192.0.2.1:::1:"+target+"\n")

	contains(t, server.SLPD(example("slp.reg")).Log(), "serving 1 registration")

	tgt := server.Tgt()
	conf := strings.ReplaceAll(example("tgt.conf"), "/srv/iscsi/root.img", l.Disk(1<<20))
	server.Must("tgt-admin", "--control-port", "1", "--execute", "--conf", l.File("tgt.conf", conf))
	contains(t, tgt.Admin("--mode", "target", "--op", "show"), "LUN: 1")
}
