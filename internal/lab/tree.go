package lab

import (
	"embed"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

//go:embed guestfs
var guestfs embed.FS

// Contents is what a guest's file system holds beside busybox.
type Contents struct {
	// Files maps a path in the guest to its text. A script is made executable.
	Files map[string]string
	// Copy maps a path in the guest to a file here.
	Copy map[string]string
	// Programs go to /usr/bin, with their shared libraries. Each is a path, or
	// a name that is looked for in Packages and then in PATH. The guest's shell
	// prefers busybox's applet of the same name, unless given the full path.
	Programs []string
	// Packages are Debian packages, not installed here, in which to look for
	// Programs and their libraries.
	Packages []string
}

// OpenISCSI returns open-iscsi's iscsistart, iscsid and iscsiadm.
func OpenISCSI() Contents {
	return Contents{
		Programs: []string{"iscsistart", "iscsid", "iscsiadm"},
		Packages: []string{"open-iscsi", "libopeniscsiusr", "libisns0"},
	}
}

// DeviceMapper returns dmsetup.
func DeviceMapper() Contents {
	return Contents{Programs: []string{"dmsetup"}, Packages: []string{"dmsetup", "libdevmapper1.02.1"}}
}

// A tree is a guest's file system being put together in a directory.
type tree struct {
	t   T
	dir string
}

func (l *Lab) newTree() tree {
	l.t.Helper()
	tr := tree{l.t, l.newPath("tree")}
	tr.mkdir("/")
	return tr
}

func (tr tree) remove() { check(tr.t, os.RemoveAll(tr.dir)) }

func (tr tree) mkdir(paths ...string) {
	for _, path := range paths {
		check(tr.t, os.MkdirAll(filepath.Join(tr.dir, path), 0o755))
	}
}

func (tr tree) write(path string, content []byte, mode fs.FileMode) {
	tr.mkdir(filepath.Dir(path))
	check(tr.t, os.RemoveAll(filepath.Join(tr.dir, path))) // never write through a link
	check(tr.t, os.WriteFile(filepath.Join(tr.dir, path), content, mode))
}

func (tr tree) copy(path, source string) {
	info, err := os.Stat(source)
	check(tr.t, err)
	content, err := os.ReadFile(source)
	check(tr.t, err)
	tr.write(path, content, info.Mode().Perm())
}

func (tr tree) script(path, name string) {
	content, err := guestfs.ReadFile("guestfs/" + name)
	check(tr.t, err)
	tr.write(path, content, 0o755)
}

// addBase adds busybox and the guest's end of Guest.Run. Debian's static
// busybox runs its applets from its shell without links to them.
func (tr tree) addBase() {
	tr.t.Helper()
	// Not the installed one, which may be the dynamic build that it conflicts with.
	busybox := filepath.Join(Package(tr.t, "busybox-static"), "bin/busybox")
	tr.mkdir("/dev", "/proc", "/sys", "/run", "/tmp", "/mnt", "/sbin", "/.lab")
	tr.copy("/bin/busybox", busybox)
	// Scripts name sh, and mount must run before there is a /proc/self/exe.
	for _, applet := range []string{"sh", "mount"} {
		check(tr.t, os.Symlink("busybox", filepath.Join(tr.dir, "bin", applet)))
	}
	check(tr.t, os.Symlink("../bin/busybox", filepath.Join(tr.dir, "sbin/modprobe")))
	tr.write("/etc/passwd", []byte("root:x:0:0:root:/:/bin/sh\n"), 0o644)
	tr.script("/etc/lab/serve.sh", "serve.sh")
	tr.script("/etc/udhcpc/default.script", "udhcpc.sh")
}

func (tr tree) add(c Contents) {
	tr.t.Helper()
	var roots []string
	for _, name := range c.Packages {
		roots = append(roots, Package(tr.t, name))
	}
	for _, program := range c.Programs {
		tr.addProgram(program, roots)
	}
	for path, source := range c.Copy {
		tr.copy(path, source)
	}
	for path, text := range c.Files {
		mode := fs.FileMode(0o644)
		if strings.HasPrefix(text, "#!") {
			mode = 0o755
		}
		tr.write(path, []byte(text), mode)
	}
}

func (tr tree) addProgram(program string, roots []string) {
	tr.t.Helper()
	const libDir = "/lib/x86_64-linux-gnu"
	var libPath []string
	for _, root := range roots {
		libPath = append(libPath, root+libDir, root+"/usr"+libDir, root+"/usr/lib")
		for _, dir := range []string{"sbin", "usr/sbin", "bin", "usr/bin"} {
			path := filepath.Join(root, dir, program)
			if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
				program = path
			}
		}
	}
	path, err := exec.LookPath(program)
	check(tr.t, err)
	tr.copy("/usr/bin/"+filepath.Base(program), path)

	ldd := exec.Command("ldd", path)
	ldd.Env = append(ldd.Environ(), "LC_ALL=C", "LD_LIBRARY_PATH="+strings.Join(libPath, ":"))
	libraries, _ := ldd.Output() // fails for a static program or a script
	for line := range strings.Lines(string(libraries)) {
		switch words := strings.Fields(line); {
		case strings.Contains(line, "not found"):
			tr.t.Fatalf("lab: %s needs %s: add its Debian package to Packages", program, words[0])
		case len(words) > 2 && words[1] == "=>":
			tr.copy(filepath.Join(libDir, words[0]), words[2])
		case len(words) > 0 && filepath.IsAbs(words[0]): // the loader
			tr.copy(words[0], words[0])
		}
	}
}

// addModules copies modules and what they depend on, with a modules.dep for
// modprobe, and lists the files for load in /etc/lab/modules in loading order.
func (tr tree) addModules(k Kernel, load, spare []string) {
	tr.t.Helper()
	dir := "/lib/modules/" + k.Version + "/"
	tr.write("/etc/lab/modules", []byte(strings.Join(moduleFiles(tr.t, k, load), "\n")+"\n"), 0o644)
	files := moduleFiles(tr.t, k, slices.Concat(load, spare))
	for _, file := range append(files, dir+"modules.builtin", dir+"modules.softdep") {
		tr.copy(file, k.Root+file)
	}
	all, err := os.ReadFile(k.Root + dir + "modules.dep")
	check(tr.t, err)
	var dep []byte
	for line := range strings.Lines(string(all)) {
		if file, _, _ := strings.Cut(line, ":"); slices.Contains(files, dir+file) {
			dep = append(dep, line...)
		}
	}
	tr.write(dir+"modules.dep", dep, 0o644)
}

func moduleFiles(t T, k Kernel, names []string) []string {
	t.Helper()
	out, err := output(exec.Command("modprobe", append([]string{
		"--config", os.DevNull, "--dirname", k.Root, "--set-version", k.Version, "--show-depends", "--all"}, names...)...))
	check(t, err)
	var files []string
	for line := range strings.Lines(out) {
		file, ok := strings.CutPrefix(strings.TrimSpace(line), "insmod "+k.Root)
		if ok && !slices.Contains(files, file) {
			files = append(files, file)
		}
	}
	return files
}

// appendTo adds the tree to an initramfs, or starts one, and removes the tree.
func (tr tree) appendTo(image string) {
	tr.t.Helper()
	Need(tr.t, "cpio", "cpio")
	// Linux wants each archive of an initramfs aligned to four bytes.
	cmd := exec.Command("sh", "-ec", `truncate -s %4 "$0"; find . | cpio --quiet -o -H newc >>"$0"`, image)
	cmd.Dir = tr.dir
	_, err := output(cmd)
	check(tr.t, err)
	tr.remove()
}
