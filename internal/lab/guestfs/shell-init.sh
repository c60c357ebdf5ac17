#!/bin/sh
# The /init of a shell guest.
set -e
/bin/mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
ip link set lo up
while read -r module; do
	# A soft dependency, such as crc32c-intel, may not suit this processor.
	error=$(insmod "$module" 2>&1) || case $error in *"No such device") ;; *) echo "$error"; exit 1 ;; esac
done </etc/lab/modules
exec sh /etc/lab/serve.sh
