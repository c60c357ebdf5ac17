package lab

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// strongSwanRoot unpacks strongSwan's packages over one another, beside links to
// the lab's kernel, as if all were installed in one system.
func strongSwanRoot(t T) string {
	t.Helper()
	k, copyAll := DebianKernel(t), []string{"-a"}
	for _, name := range []string{"strongswan-charon", "strongswan-libcharon", "strongswan-swanctl", "libstrongswan"} {
		copyAll = append(copyAll, Package(t, name)+"/usr")
	}
	root, err := once("strongSwan", func() (string, error) {
		root, err := os.MkdirTemp(os.Getenv(binEnv), "strongswan")
		if err == nil {
			_, err = output(exec.Command("cp", append(copyAll, root)...))
		}
		for _, dir := range []string{"/boot", "/lib"} {
			if err == nil {
				err = os.Symlink(k.Root+dir, root+dir)
			}
		}
		return root, err
	})
	check(t, err)
	return root
}

// StrongSwan returns charon where Debian has it, swanctl, and iproute2's
// /usr/bin/ip, added to c. The command "charon-start" returns once charon serves.
func StrongSwan(t T, c Contents) Contents {
	t.Helper()
	const plugins = "random nonce aes sha1 sha2 hmac kdf gmp kernel-netlink socket-default vici"
	root := strongSwanRoot(t)
	copies := map[string]string{}
	programs := []string{"/usr/lib/ipsec/charon", "/usr/sbin/swanctl"}
	for _, name := range strings.Fields(plugins) {
		programs = append(programs, "/usr/lib/ipsec/plugins/libstrongswan-"+name+".so")
	}
	for _, program := range programs {
		copies[program] = root + program
		ldd := exec.Command("ldd", root+program)
		ldd.Env = append(ldd.Environ(), "LD_LIBRARY_PATH="+root+"/usr/lib/ipsec", "LD_PRELOAD=libgcc_s.so.1")
		libraries, err := output(ldd)
		check(t, err)
		if strings.Contains(libraries, "not found") {
			t.Fatalf("lab: %s needs the Debian packages libcap2, libgmp10 and libsystemd0:\n%s", program, libraries)
		}
		for _, word := range strings.Fields(libraries) {
			if filepath.IsAbs(word) {
				copies[strings.TrimPrefix(word, root)] = word
			}
		}
	}
	files := map[string]string{
		"/etc/protocols":       "tcp 6\nudp 17\n",
		"/etc/strongswan.conf": "swanctl {\nload = nonce\n}\ncharon {\nload = " + plugins + "\nfilelog {\nstderr {\ndefault = 1\n}\n}\n}\n",
		"/var/run/.keep":       "",
		"/usr/bin/charon-start": `#!/bin/sh
rm -f /var/run/charon.*
/usr/lib/ipsec/charon >>/tmp/charon.log 2>&1 &
for _ in $(seq 600); do [ -S /var/run/charon.vici ] && exit; sleep 0.1; done
cat /tmp/charon.log; exit 1
`,
	}
	maps.Copy(copies, c.Copy)
	maps.Copy(files, c.Files)
	c.Copy, c.Files, c.Programs = copies, files, append(c.Programs, "ip")
	return c
}

// IPsecImage returns an image from iscsiboot-mkinitramfs --ipsec, for [Lab.Guest].
func (l *Lab) IPsecImage(config string) string {
	l.t.Helper()
	image := l.newPath("initramfs.img")
	_, err := output(exec.Command(Binary(l.t, "iscsiboot-mkinitramfs"), "--ipsec", "--root", strongSwanRoot(l.t), "--compress", "none",
		"--agent", Binary(l.t, "iscsiboot"), "--modules", "virtio_pci,virtio_net,virtio_rng,ext4",
		"--config", l.File("iscsiboot.conf", config), "--output", image))
	check(l.t, err)
	return image
}

// IPsecServer starts a guest that has ESP, [StrongSwan] and contents, at 192.0.2.2
// and 2001:db8::2. Its LIO serves the file disk as LUN 0 of target, to anyone.
// Charon is left for the test to start.
func (l *Lab) IPsecServer(target, disk string, contents Contents) *Guest {
	l.t.Helper()
	g := l.Shell(Shell{NoISCSI: true, NoAgent: true, Contents: StrongSwan(l.t, contents),
		Machine: Machine{QEMU: []string{"-drive", "if=virtio,format=raw,cache=unsafe,file=" + disk}},
		Modules: strings.Fields("virtio_blk crc32c_generic configfs target_core_mod target_core_file iscsi_target_mod " +
			"xfrm_user esp4 esp6 sha512_generic ctr ghash_generic gcm drbg seqiv authenc authencesn echainiv")})
	const store = "/sys/kernel/config/target/core/fileio_0/disk"
	g.Must(fmt.Sprintf(`set -e
		ip addr add 192.0.2.2/24 dev eth0; /usr/bin/ip addr add 2001:db8::2/64 dev eth0 nodad; ip link set eth0 up
		mount -t configfs none /sys/kernel/config
		mkdir -p %[1]s; echo fd_dev_name=/dev/vda >%[1]s/control; echo serial >%[1]s/wwn/vpd_unit_serial; echo 1 >%[1]s/enable
		mkdir -p %[2]s/lun/lun_0 %[2]s/np/192.0.2.2:3260 '%[2]s/np/[2001:db8::2]:3260'; cd %[2]s; ln -s %[1]s lun/lun_0/disk
		echo 0 >attrib/authentication; echo 0 >attrib/demo_mode_write_protect; echo 1 >attrib/generate_node_acls; echo 1 >enable`,
		store, LIOConfig+"/"+target+"/tpgt_1"))
	return g
}
