package lab

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// MultiUser starts the line that a Debian root prints on the console once it
// has reached multi-user.target. From then on it serves Guest.Run.
const MultiUser = "debian: multi-user"

var basePackages = []string{"systemd", "systemd-sysv", "udev", "kmod", "e2fsprogs"}

// needlessUnits cost an emulated guest seconds. The gettys would also take the serial ports.
var needlessUnits = []string{
	"getty.target", "serial-getty@.service", "getty-static.service", "timers.target", "e2scrub_reap.service",
	"systemd-logind.service", "systemd-journal-flush.service", "systemd-journal-catalog-update.service", "ldconfig.service",
	"systemd-sysusers.service", "systemd-update-done.service", "systemd-update-utmp.service", "systemd-update-utmp-runlevel.service",
	"systemd-binfmt.service", "proc-sys-fs-binfmt_misc.automount", "systemd-pstore.service", "systemd-random-seed.service",
	"systemd-firstboot.service", "systemd-tmpfiles-setup-dev.service", "kmod-static-nodes.service", "modprobe@.service",
	"dev-hugepages.mount", "dev-mqueue.mount", "sys-kernel-debug.mount", "sys-kernel-tracing.mount",
	"sys-kernel-config.mount", "sys-fs-fuse-connections.mount",
}

const serveUnit = `[Unit]
After=multi-user.target
[Service]
KillSignal=SIGKILL
ExecStart=/bin/sh -ec 'mount -t tmpfs lab /.lab; cp /etc/lab/busybox /etc/lab/serve.sh /.lab; \
	echo "` + MultiUser + ` uptime=$$(cut -d" " -f1 /proc/uptime)" >/dev/console; exec /.lab/busybox sh /.lab/serve.sh'
`

// A Debian is a test's own copy of a Debian 12 system with systemd and udev.
// Its changes are kept in memory.
type Debian struct {
	// Dir is its root.
	Dir string
	lab *Lab
}

// Debian returns a system with further packages installed. Each set of packages
// is built once and kept in the user's cache; the copy costs nothing.
func (l *Lab) Debian(packages ...string) *Debian {
	l.t.Helper()
	NeedsGuest(l.t)
	Need(l.t, "mmdebstrap", "mmdebstrap")
	root, err := cachedRoot(basePackages, bootstrap)
	check(l.t, err)
	if base := root; len(packages) > 0 {
		root, err = cachedRoot(slices.Concat(basePackages, packages), func(dir string) error { return extend(dir, base, packages) })
		check(l.t, err)
	}
	work := l.newPath("debian")
	d := &Debian{Dir: work + "/root", lab: l}
	check(l.t, os.Mkdir(work, 0o755))
	check(l.t, syscall.Mount("lab", work, "tmpfs", 0, ""))
	l.t.Cleanup(func() { _ = syscall.Unmount(work, syscall.MNT_DETACH) })
	tree{l.t, work}.mkdir("root", "upper", "work")
	check(l.t, syscall.Mount("lab", d.Dir, "overlay", 0, fmt.Sprintf("lowerdir=%s,upperdir=%s/upper,workdir=%[2]s/work", root, work)))

	tr := d.tree()
	tr.mkdir("/.lab", "/etc/systemd/system/multi-user.target.wants")
	tr.copy("/etc/lab/busybox", filepath.Join(Package(l.t, "busybox-static"), "bin/busybox"))
	tr.script("/etc/lab/serve.sh", "serve.sh")
	d.Add(Contents{Files: map[string]string{
		"/etc/systemd/system/lab.service": serveUnit,
		"/etc/machine-id":                 "0123456789abcdef0123456789abcdef\n",
		"/etc/hostname":                   "debian\n",
		"/etc/resolv.conf":                "",
	}})
	links := map[string]string{"multi-user.target.wants/lab.service": "../lab.service", "default.target": "/lib/systemd/system/multi-user.target"}
	for _, unit := range needlessUnits {
		links[unit] = os.DevNull
	}
	for name, target := range links {
		check(l.t, os.Symlink(target, filepath.Join(d.Dir, "etc/systemd/system", name)))
	}
	return d
}

func (d *Debian) tree() tree { return tree{d.lab.t, d.Dir} }

// Add puts files in the system. Programs belong in the list of packages instead.
func (d *Debian) Add(c Contents) {
	d.lab.t.Helper()
	d.tree().add(c)
}

// Install installs a .deb file whose dependencies the system has.
func (d *Debian) Install(deb string) {
	d.lab.t.Helper()
	d.tree().copy("/tmp/local.deb", deb)
	d.Must("dpkg --install /tmp/local.deb && rm /tmp/local.deb")
}

// Run runs a shell command in the system, in namespaces of its own and without
// starting daemons. It sees every module of the lab's kernel, whose version is
// in $KERNEL, though Disk has none.
func (d *Debian) Run(command string) Result {
	d.lab.t.Helper()
	k := DebianKernel(d.lab.t)
	modules, config := "/lib/modules/"+k.Version, "/boot/config-"+k.Version
	d.tree().mkdir(modules)
	d.tree().copy(config, k.Root+config)
	cmd := chroot(d.Dir, `mount -n --bind -o ro "$MODULES" "$0/lib/modules/$KERNEL"`, command)
	cmd.Env = append(cmd.Env, "KERNEL="+k.Version, "MODULES="+k.Root+modules)
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		check(d.lab.t, err)
	}
	return Result{stdout.String(), stderr.String(), exitCode(cmd.ProcessState)}
}

// Must runs a command that has to succeed, and returns its standard output.
func (d *Debian) Must(command string) string {
	d.lab.t.Helper()
	r := d.Run(command)
	if r.Code != 0 {
		d.lab.t.Fatalf("lab: %q in Debian: %v", command, r)
	}
	return r.Stdout
}

// Disk returns the path of a whole-disk ext4 with the system on it, labelled
// "root", of 512 MiB if mib is zero.
func (d *Debian) Disk(mib int) string {
	d.lab.t.Helper()
	Need(d.lab.t, "mkfs.ext4", "e2fsprogs")
	disk := d.lab.Disk(int64(cmp.Or(mib, 512)) << 20)
	_, err := output(exec.Command("mkfs.ext4", "-q", "-F", "-b", "4096", "-d", d.Dir, "-L", "root", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=1", disk))
	check(d.lab.t, err)
	return disk
}

// Shutdown has a Debian guest's systemd power off, and waits until it has.
func (g *Guest) Shutdown() {
	g.t.Helper()
	g.Must("true")
	g.check("shutting down", g.commands.send("systemctl start --no-block poweroff.target"))
	g.WaitExit()
}

// chroot runs command in root, after setup has run outside with root as $0.
func chroot(root, setup, command string) *exec.Cmd {
	script := `mount -n -t proc proc "$0/proc"; mount -n -t sysfs -o ro sysfs "$0/sys"; mount -n -t tmpfs run "$0/run"
		` + setup + `
		chroot "$0" sh -ec "$1"`
	cmd := exec.Command("unshare", "--mount", "--net", "--uts", "--ipc", "--pid", "--kill-child", "sh", "-ec", script, root, command)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL=C", "DEBIAN_FRONTEND=noninteractive"}
	return cmd
}

// cachedRoot returns the directory that build has filled for these packages.
func cachedRoot(packages []string, build func(dir string) error) (string, error) {
	cache, err := cacheDir()
	if err != nil {
		return "", err
	}
	key := sha256.Sum256([]byte(bootstrapScript + strings.Join(slices.Sorted(slices.Values(packages)), ",")))
	dir := filepath.Join(cache, fmt.Sprintf("debian-%x", key[:6]))
	lock, err := lockFile(dir+".lock", 0)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	work := dir + ".partial"
	if err := os.RemoveAll(work); err != nil {
		return "", err
	}
	if err := build(work); err != nil {
		return "", err
	}
	return dir, os.Rename(work, dir)
}

// bootstrapScript takes only Debian's own archives from this machine's sources.
const bootstrapScript = `apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' 'Created-By: Packages' 'Origin: Debian' 'Component: main' |
	sort -u | mmdebstrap --mode=root --variant=essential --include="$1" --dpkgopt=force-unsafe-io \
		--dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/man/*' \
		--dpkgopt='path-exclude=/usr/share/locale/*' --dpkgopt='path-exclude=/usr/share/info/*' bookworm "$0" -
	rm -f "$0"/etc/apt/sources.list
	printf '#!/bin/sh\nexit 101\n' >"$0/usr/sbin/policy-rc.d"
	chmod +x "$0/usr/sbin/policy-rc.d"`

func bootstrap(dir string) error {
	_, err := outside("/", "unshare", "--mount", "sh", "-ec", bootstrapScript, dir, strings.Join(basePackages, ","))
	return err
}

// extend makes dir a copy of base with more packages, which this machine's apt fetches.
func extend(dir, base string, packages []string) error {
	const download = `cp -a --reflink=auto "$1" "$0"; shift; mkdir -p "$0/tmp/debs/partial"
		apt-get -qy -o Dir::State::status="$0/var/lib/dpkg/status" -o Dir::Cache::archives="$0/tmp/debs" \
			-o Dir::Cache::pkgcache= -o Debug::NoLocking=1 install --download-only --no-install-recommends "$@"`
	if _, err := outside("/", append([]string{"sh", "-ec", download, dir, base}, packages...)...); err != nil {
		return fmt.Errorf("%w(try apt-get update)", err)
	}
	_, err := output(chroot(dir, "", "dpkg --force-depends --unpack --recursive /tmp/debs; dpkg --configure --pending"))
	return errors.Join(err, os.RemoveAll(dir+"/tmp/debs"))
}
