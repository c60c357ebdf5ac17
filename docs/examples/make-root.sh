#!/bin/sh
# Makes a Debian root disk, with its kernel and an initramfs beside it, in a directory.
# Run it as root. It needs mmdebstrap, e2fsprogs and iscsiboot-mkinitramfs.
# SUITE, SIZE and MIRROR choose another release, size or archive.
set -eu
out=${1:?usage: $0 DIRECTORY}
[ ! -e "$out/root.img" ] || { echo "$0: $out/root.img exists, and a host may be using it" >&2; exit 1; }
mkdir -p "$out/boot"
tree=$(mktemp -d "$out/tree.XXXXXX")
trap 'rm -rf --one-file-system "$tree"' EXIT
chmod 755 "$tree"

# INITRD=No: Debian's own initramfs is not needed.
INITRD=No mmdebstrap --variant=apt --include=linux-image-amd64,systemd-sysv,systemd-resolved,udev,dbus,login,iproute2,e2fsprogs \
	--dpkgopt=force-unsafe-io "${SUITE:-bookworm}" "$tree" ${MIRROR:+"$MIRROR"}

rm "$tree/etc/dpkg/dpkg.cfg.d/99mmdebstrap"
echo 'LABEL=root / ext4 defaults 0 1' >"$tree/etc/fstab"
echo debian >"$tree/etc/hostname"
echo '127.0.0.1 localhost' >"$tree/etc/hosts"
: >"$tree/etc/machine-id"
# iscsiboot keeps the network up, and tells networkd of the name servers.
chroot "$tree" systemctl --quiet enable systemd-networkd
ln -sf ../run/systemd/resolve/stub-resolv.conf "$tree/etc/resolv.conf"
# Root has no password, and may log in only at the console. Set one there.
chroot "$tree" passwd --quiet --delete root

iscsiboot-mkinitramfs --root "$tree" --kernel-version "$(ls "$tree/lib/modules")" --output "$out/boot/initrd.img"
install -m 644 "$tree"/boot/vmlinuz-* "$out/boot/vmlinuz"
(umask 077 && mkfs.ext4 -q -L root -d "$tree" "$out/root.img" "${SIZE:-4G}")
echo "Made $out/root.img, $out/boot/vmlinuz and $out/boot/initrd.img"
