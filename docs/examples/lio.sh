#!/bin/sh -e
# LIO serving one disk, as LUN 0, to one initiator. This is what targetcli does
# in configfs, and targetcli shows and saves the result.
disk=/srv/iscsi/root.img
store=/sys/kernel/config/target/core/fileio_0/root
group=/sys/kernel/config/target/iscsi/iqn.2026-01.com.example:root/tpgt_1
acl=$group/acls/iqn.2026-01.com.example:host

modprobe iscsi_target_mod
mkdir -p $store
echo "fd_dev_name=$disk,fd_dev_size=$(stat -c %s $disk)" >$store/control
cat /proc/sys/kernel/random/uuid >$store/wwn/vpd_unit_serial
echo 1 >$store/enable

mkdir -p $group/lun/lun_0 $group/np/0.0.0.0:3260 $acl/lun_0
ln -s $store $group/lun/lun_0/disk
ln -s $group/lun/lun_0 $acl/lun_0/lun
echo 0 >$group/attrib/authentication
echo 1 >$group/enable
