package lab

import (
	"path/filepath"
)

// foreign has Debian's names for the other architectures that guests may have.
var foreign = map[string]struct{ debian, kernel string }{
	"386":   {"i386", "linux-image-686-pae"},
	"arm64": {"arm64", "linux-image-arm64"},
}

func native(arch string) bool { return arch == "" || arch == "amd64" }

// A board is what QEMU must be told for one architecture.
type board struct {
	qemu, kernel string
	args         []string
	words        string   // for the kernel command line
	commandPort  []string // makes the character device "run" the guest's ttyS1
}

func boardFor(t T, arch string) board {
	t.Helper()
	k := KernelFor(t, arch)
	if arch == "arm64" {
		Need(t, "qemu-system-aarch64", "qemu-system-arm")
		return board{
			qemu: "qemu-system-aarch64", kernel: k.Vmlinuz, words: " console=ttyAMA0",
			args:        []string{"-machine", "virt", "-cpu", "cortex-a53"},
			commandPort: []string{"-device", "pci-serial-2x,chardev2=run"},
		}
	}
	Need(t, "qemu-system-x86_64", "qemu-system-x86")
	b := board{
		qemu: "qemu-system-x86_64", kernel: k.Vmlinux,
		args:        append(accelerator(), "-machine", "q35,sata=off,smbus=off"),
		commandPort: []string{"-serial", "chardev:run"},
	}
	if !native(arch) {
		b.kernel = k.Vmlinuz
	}
	return b
}

// Userland returns what a Root needs to run on a 386 or arm64 machine.
func Userland(t T, arch string) Contents {
	t.Helper()
	return Contents{Copy: map[string]string{"/bin/busybox": filepath.Join(foreignPackage(t, arch, "busybox-static"), "bin/busybox")}}
}

// fetchForeign unpacks package $2 for architecture $1, or the kernel that it
// stands for, and prints the directory. Apt gets lists of its own, which are
// renewed when the machine's are, so that dpkg learns of no new architecture.
const fetchForeign = `
state=$PWD/apt-$1
mkdir -p "$state/lists/partial"
cat >"$state/conf" <<END
#clear APT::Architectures;
#clear APT::Update;
#clear Acquire::IndexTargets::deb::DEP-11;
APT::Architecture "$1"; APT::Architectures { "$1"; }; Acquire::Languages "none";
Dir::State "$state"; Dir::State::status "/dev/null"; Dir::Cache "$state";
END
if ! [ "$state/updated" -nt /var/lib/apt/lists ]; then
	apt-get -c "$state/conf" -qq update >&2 && touch "$state/updated"
fi
field() { apt-cache -c "$state/conf" show --no-all-versions "$1" | awk -v key="$2:" '$1 == key { print $2; exit }'; }
package=$2
case $package in linux-image-*) package=$(field "$package" Depends) ;; esac
dir=$PWD/${package}_$(field "$package" Version | tr : %)_$1
if ! [ -d "$dir" ]; then
	rm -rf "$dir.partial"
	mkdir "$dir.partial"
	cd "$dir.partial"
	apt-get -c "$state/conf" -qq download "$package" >&2
	dpkg -x ./*.deb root
	mv root "$dir"
	rm -r "$dir.partial"
fi
printf %s "$dir"
`

func foreignPackage(t T, arch, name string) string {
	t.Helper()
	mustBeIsolated(t)
	debian := foreign[arch].debian
	if debian == "" {
		t.Fatalf("lab: there are no guests for GOARCH=%s", arch)
	}
	dir, err := once("package "+name+":"+debian, func() (string, error) {
		cache, err := cacheDir()
		if err != nil {
			return "", err
		}
		return outside(cache, "flock", "apt-"+debian+".lock", "sh", "-ec", fetchForeign, "sh", debian, name)
	})
	check(t, err)
	return dir
}
