package test

import (
	"strings"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

func TestCheckForeseesTheRoot(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "192.0.2.50")
	logical, encrypted := l.Disk(16<<20), l.Disk(32<<20)
	server.Must("sh", "-ec", `printf 'label: dos\n,1M,S\n,,E\n,1M\n,4M\n' | sfdisk -q "$0"
		mkfs.ext4 -qF -L deep -E offset=$((512 * $(partx -gro START -n 6 "$0"))) "$0" 4M
		echo key | cryptsetup luksFormat -q --disable-locks --pbkdf pbkdf2 --pbkdf-force-iterations 1000 "$1"`, logical, encrypted)
	server.Tgt(
		lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20), 3: logical,
			2: l.RootDisk(lab.Root{UUID: rootUUID, Table: "gpt", PartLabel: "system", Before: []string{"uefi", "swap"}})}},
		lab.Target{Name: dataName, LUNs: lab.LUNs{1: encrypted}})
	at := func(lun, target string) string { return "iscsi:192.0.2.1:::" + lun + ":" + target }
	netroot := "netroot=" + at("", rootName) + " root="
	for words, want := range map[string]string{
		netroot + "UUID=" + rootUUID: "found: partition 3 of LUN 2 (ext4",
		netroot + "PARTLABEL=system": "found: partition 3 of LUN 2",
		netroot + "LABEL=deep":       "found: partition 6 of LUN 3",
		netroot + "/dev/disk/by-path/ip-192.0.2.1:3260-iscsi-" + rootName + "-lun-2-part3": "found: partition 3 of LUN 2",
		netroot + "/dev/disk/by-path/ip-192.0.2.1:3260-iscsi-" + rootName + "-lun-2":       "missing: root=",
		netroot + "LABEL=slip":                                  "missing: the target has LUN 1 (no known file system), ",
		netroot + "/dev/sdz2":                                   "unknown: only the boot",
		netroot + "LABEL=slip netroot=" + at("", dataName):      "unknown: it may be on another",
		"root=" + at("2", rootName):                             "found: partition 3 of LUN 2",
		"root=" + at("1", rootName):                             "missing: LUN 1 (no known file system)",
		"root=" + at("1", dataName):                             "missing: LUN 1 (crypto_LUKS",
		"root=/dev/mapper/vg-root netroot=" + at("1", dataName): "unknown: it may lie within LUN 1 (crypto_LUKS",
	} {
		expect(t, checkWith(t, h, asHost, words), 0, "\nroot: "+want)
	}
}

func TestCheckWhereOnlyTheImageNamesTheTarget(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq()
	root := l.RootDisk(lab.Root{MiB: 64, Contents: lab.Contents{Copy: map[string]string{"/sbin/iscsiboot": lab.Binary(t, "iscsiboot")}}})
	firstTargetCHAP(server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: root}}), "node1", "placeholder12")
	g := l.Boot(lab.Boot{Config: asHost + " netroot=" + rootPath + " rd.iscsi.username=node1 rd.iscsi.password=placeholder12"})
	g.WaitRoot()

	contains(t, g.Must("/sbin/iscsiboot check"), hostName, "authentication: CHAP", "root: found: LUN 1")
	// What is named takes nothing from the session, least of all its secret.
	contains(t, g.Must("/sbin/iscsiboot check --root-path "+rootPath+" 2>&1; echo exit $?"), "exit 6")
}

func TestCheckWithOpenISCSIsConfiguration(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "192.0.2.50")
	firstTargetCHAP(server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.Disk(1 << 20)}}), "node1", "placeholder12")
	stock := h.Must("cat", lab.Package(t, "open-iscsi")+"/etc/iscsi/iscsid.conf")
	words := asHost + " netroot=" + rootPath

	h.WriteFile("/etc/iscsi/iscsid.conf", stock+"node.session.auth.username = node1\nnode.session.auth.password = placeholder12\n")
	expect(t, agent(t, h, "check", "--json", "--cmdline", words), 0, `"authentication":"CHAP`, `"ignored":[]`)

	h.WriteFile("/etc/iscsi/iscsid.conf", h.ReadFile("/etc/iscsi/iscsid.conf")+"node.session.nr_sessions = 2\n")
	r := checkWith(t, h, words, "team=team0:eth0")
	expect(t, r, 0)
	if noSecret(t, r.String()); strings.Count(r.Stdout, "not followed: ") != 2 {
		t.Errorf("want the two that are ignored: %v", r)
	}
	contains(t, r.Stdout, "node.session.nr_sessions", "use bond=")
	expect(t, checkWith(t, h, words, "iscsiboot.files=0"), 6, "the target wants CHAP")
}
