package test

import (
	"os"
	"testing"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

// These boots start as a uinit, whose code differs by architecture, and then
// go on as any image does.
func TestOtherArchitectures(t *testing.T) {
	lab.NeedsGuest(t)
	t.Parallel()
	for arch, machine := range map[string]string{"386": "i686", "arm64": "aarch64"} {
		t.Run(arch, func(t *testing.T) {
			l := lab.New(t)
			server := l.Host("server", "192.0.2.1")
			server.Dnsmasq("dhcp-option=17,iscsi:192.0.2.1:::1:" + rootName)
			root := l.RootDisk(lab.Root{Marker: "mine", Contents: lab.Userland(t, arch)})
			target := server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: root}})

			g := l.Boot(lab.Boot{
				Machine: lab.Machine{Arch: arch},
				Copy:    map[string]string{"/bbin/init": lab.Build(t, arch, urootInit), "/bin/uinit": lab.AgentFor(t, arch)},
				Cmdline: "rdinit=/bbin/init",
			})

			contains(t, g.WaitRoot(), "marker=mine pid=1 ")
			contains(t, g.Must("uname -m"), machine)
			readsAfterRestart(t, g, target)
		})
	}
}

// The builder sees Debian's kernel as the running one, beside another. The
// agent next to it is for 386, whose netlink structures a 64-bit kernel does
// not translate.
func TestImageWithoutFlagsAnd386AgentOnAmd64(t *testing.T) {
	t.Parallel()
	lab.Need(t, "zstd", "zstd")
	l := lab.New(t)
	server := l.Host("server", "192.0.2.1")
	server.Dnsmasq("dhcp-option=17,iscsi:192.0.2.1:::1:" + rootName)
	target := server.Tgt(lab.Target{Name: rootName, LUNs: lab.LUNs{1: l.RootDisk(lab.Root{Marker: "mine"})}})
	k := lab.DebianKernel(t)
	if err := os.Mkdir(l.Dir+"/build", 0o755); err != nil {
		t.Fatal(err)
	}

	r := l.Host("builder").Run("sh", "-ec", `cd "$0"; cp "$1" "$2" .
		mkdir -p lib/modules/1.0 lib/firmware/bnx2
		ln -s "$3" lib/modules/$(uname -r)
		echo microcode | zstd >lib/firmware/bnx2/bnx2-mips-06-6.2.3.fw.zst
		mount -n -t overlay -o lowerdir=$PWD/lib:/usr/lib lib /usr/lib
		mount -n --bind lib/modules /usr/lib/modules
		./iscsiboot-mkinitramfs
		mv iscsiboot-$(uname -r).img image
		zstd -dc image | cpio -i --to-stdout lib/firmware/bnx2/bnx2-mips-06-6.2.3.fw`,
		l.Dir+"/build", lab.Binary(t, "iscsiboot-mkinitramfs"), lab.AgentFor(t, "386"), k.Root+"/lib/modules/"+k.Version)
	expect(t, r, 0, "microcode", "no firmware for ")
	t.Log(r.Stdout, r.Stderr)

	g := l.Guest(lab.Machine{Model: "e1000e"}, l.Dir+"/build/image", "")
	contains(t, g.WaitRoot(), "marker=mine pid=1 ")
	readsAfterRestart(t, g, target)
	contains(t, g.Must("uname -m; od -An -tx1 -N5 "+supervisorDir+"/exe"), "x86_64", "7f 45 4c 46 01") // ELFCLASS32
}
