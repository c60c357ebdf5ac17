#!/bin/bash
# The dracut module; docs/distributions.md describes it.
# shellcheck disable=SC2154 # dracut sets the variables

agent() { echo @SBINDIR@/iscsiboot; }

check() { require_binaries "$(agent)"; }

depends() {
	echo rootfs-block
	# Newer versions of dracut have the queue in a module of its own.
	if compgen -G "$dracutbasedir/modules.d/??initqueue" >/dev/null; then echo initqueue; fi
}

installkernel() {
	hostonly='' instmods iscsi_tcp sd_mod crc32c iscsi_ibft af_packet 8021q bonding bridge
	# --drivers is the whole list, as it is to dracut's own modules.
	[[ $drivers ]] || instmods '=drivers/net/'{ethernet,mdio,phy,usb} virtio_net vmxnet3 hv_netvsc xen-netfront
}

install() {
	inst_simple "$(agent)" /sbin/iscsiboot
	inst_multiple -o /etc/iscsiboot.conf
	# Hosts that share an image must not share a name.
	if [[ $hostonly ]]; then inst_multiple -H -o /etc/iscsi/{initiatorname.iscsi,iscsi.initramfs}; fi
	inst_hook cmdline 15 "$moddir/parse-iscsiboot.sh"
	inst_rules "$moddir/61-iscsiboot.rules"
	if dracut_module_included systemd; then
		inst_script "$moddir/generator.sh" "$systemdutildir/system-generators/iscsiboot-generator"
	fi
	dracut_need_initqueue
}
