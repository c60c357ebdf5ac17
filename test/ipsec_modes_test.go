package test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestIPsecModesAndVersions(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	disk := l.Disk(512 << 20)
	server := l.IPsecServer(rootName, disk, lab.Contents{
		Copy: map[string]string{"/etc/v2.conf": "../docs/examples/swanctl.conf", "/etc/v1.conf": "../docs/examples/swanctl-ikev1.conf",
			"/usr/bin/slpd": lab.Binary(t, "iscsiboot-slpd")},
		Files: map[string]string{"/etc/slp.reg": lab.Registration("192.0.2.2:3260", rootName, hostName)}})
	server.Must(`sed -i 's/^charon {/&\ni_dont_care_about_security_and_use_aggressive_mode_psk = yes/' /etc/strongswan.conf
		slpd /etc/slp.reg >/tmp/slpd.log 2>&1 & charon-start`)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(server.Run("tail -n 60 /tmp/charon.log").Stdout)
		}
	})
	g := l.Shell(lab.Shell{Contents: lab.StrongSwan(t, lab.Writer(t, lab.Contents{})),
		Modules: strings.Fields("xfrm_user esp4 esp6 sha512_generic ctr ghash_generic gcm drbg seqiv authenc authencesn echainiv")})
	g.Must("ip addr add 192.0.2.20/24 dev eth0; ip link set eth0 up")
	configure := func(server *lab.Guest, file, edit string) {
		server.Must("sed '" + edit + "' " + file + " >/etc/now.conf; swanctl --load-conns -f /etc/now.conf && swanctl --load-creds --noprompt -f /etc/now.conf")
	}
	command := func(verb, words string) string {
		return "iscsiboot " + verb + " --timeout 90 --cmdline '" + asHost + " " + withPSK + " iscsiboot.slp.agent=192.0.2.2 " + words + "'"
	}
	const tunnel, transport = "s/mode = .*transport/mode = tunnel/", "s/mode = .*tunnel/mode = transport/"

	for _, c := range []struct {
		name, file, edit, words string
		listed                  []string
	}{
		{"tunnel", "/etc/v2.conf", tunnel, "iscsiboot.ipsec.mode=tunnel", []string{"IKEv2", "TUNNEL"}},
		{"main mode", "/etc/v1.conf", "", "iscsiboot.ipsec.mode=tunnel iscsiboot.ipsec.ike=1", []string{"IKEv1", "TUNNEL", "AES_CBC-128/HMAC_SHA1_96/MODP_2048/ESN"}},
		{"aggressive mode", "/etc/v1.conf", transport + "; s/version = 1/&\\naggressive = yes/", "iscsiboot.ipsec.ike=aggressive", []string{"IKEv1", "TRANSPORT"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			g, server := g.With(t), server.With(t)
			configure(server, c.file, c.edit)
			expect(t, g.Run(command("attach", c.words+" iscsiboot.ipsec.rekey=10")), 0, "ESP with 192.0.2.2:427", "ESP with 192.0.2.2:3260")
			contains(t, server.Must("swanctl --list-sas"), c.listed...)

			if err := errors.Join(os.Truncate(disk, 0), os.Truncate(disk, 512<<20)); err != nil {
				t.Fatal(err)
			}
			load := g.Load("/dev/sda", disk, 1<<20)
			const made = "$(grep -c 'CHILD_SA storage.* established' /tmp/charon.log)"
			awaitInGuest(server, "[ "+made+" -gt "+strings.TrimSpace(server.Must("echo "+made))+" ]")
			load.Flows()
			server.Must("swanctl --terminate --ike iscsiboot --force || true")
			load.Flows()
			load.Flows()
			load.Verify()
			g.Must("iscsiboot detach")
			awaitInGuest(g, `[ -z "$(`+ourCharons+`)" ]`)
		})
	}
	expectPackets(t, l.Net, "(tcp || srvloc) && ip.addr == 192.0.2.20", false)
	for _, exchange := range []string{"2", "4", "32", "34"} { // main, aggressive and quick mode; IKE_SA_INIT
		expectPackets(t, l.Net, "isakmp.exchangetype == "+exchange, true)
	}
}
