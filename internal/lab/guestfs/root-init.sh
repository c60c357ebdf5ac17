#!/bin/sh
# The /sbin/init of a root disk. It reports what it was handed before it changes anything.
had_proc=yes
if [ ! -e /proc/uptime ]; then
	had_proc=
	/bin/mount -t proc proc /proc
fi
read -r uptime _ </proc/uptime
read -r marker </marker
mounts=
while read -r source point _ flags _; do
	case $point in
	/) device=$source options=$flags ;;
	/proc) mounts=$mounts${had_proc:+,/proc} ;;
	*) mounts=$mounts,$point ;;
	esac
done </proc/mounts
echo "root init: marker=$marker pid=$$ init=$0 args=[$*] device=$device options=$options mounts=${mounts#,} uptime=$uptime"

set -e
[ -e /sys/class ] || mount -t sysfs sysfs /sys
[ -e /dev/ttyS1 ] || mount -t devtmpfs dev /dev
mount -t tmpfs tmp /tmp
mount -t tmpfs lab /.lab
cp /bin/busybox /etc/lab/serve.sh /.lab
exec /.lab/busybox sh /.lab/serve.sh
