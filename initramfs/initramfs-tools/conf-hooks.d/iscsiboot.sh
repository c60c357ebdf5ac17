# shellcheck shell=sh
# Sourced by mkinitramfs. These files may hold CHAP secrets, and so may what is stored of a session.
# shellcheck disable=SC2034 # mkinitramfs reads it
if [ -e /etc/iscsiboot.conf ] || [ -e /etc/iscsi/iscsi.initramfs ] ||
	grep -qsv -x -e "(null)" -e "" /sys/class/iscsi_session/*/username; then
	UMASK=0077
	# A file that is overwritten would keep its mode.
	if [ -f "${outfile-}" ]; then chmod go= "$outfile"; fi
fi
# Hooks see only what is exported.
export ISCSIBOOT_IPSEC
