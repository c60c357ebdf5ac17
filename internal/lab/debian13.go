package lab

import (
	"slices"
)

// OtherKernel is where a Debian 13 that has GRUB keeps the package of a further kernel.
const OtherKernel = "/var/cache/kernel.deb"

// Debian13 is [Lab.Debian] for that release. One of packages must be a kernel.
func (l *Lab) Debian13(packages ...string) *Debian {
	l.t.Helper()
	NeedsGuest(l.t)
	Need(l.t, "mmdebstrap", "mmdebstrap")
	packages = slices.Concat(basePackages, packages)
	var options []string
	if slices.Contains(packages, "grub2-common") {
		options = []string{`--customize-hook=cd "$1/var/cache" && export APT_CONFIG="$MMDEBSTRAP_APT_CONFIG" &&
			apt-get download $(apt-cache depends linux-image-cloud-amd64 | sed -n 's/^ *Depends: \(linux-image\)/\1/p') && mv linux-image*.deb "$1` + OtherKernel + `"`}
	}
	root, err := cachedRoot(append(slices.Clip(packages), "trixie"), func(dir string) error { return bootstrap(dir, "trixie", packages, options...) })
	check(l.t, err)
	d := l.copyOf(root)
	d.ownKernel = true
	return d
}

// Kernel returns the one that the system runs on.
func (d *Debian) Kernel() Kernel {
	d.lab.t.Helper()
	if !d.ownKernel {
		return DebianKernel(d.lab.t)
	}
	k, err := findKernel(d.Dir)
	check(d.lab.t, err)
	return k
}
