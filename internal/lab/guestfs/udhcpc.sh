#!/bin/sh
# Applies a lease from busybox's udhcpc, which sets these variables.
: "${interface:?}" "${ip:=}" "${mask:=}" "${router:=}" "${dns:=}"
case $1 in
deconfig) ip link set "$interface" up ;;
bound)
	ip address add "$ip/$mask" dev "$interface"
	[ -z "$router" ] || ip route add default via "${router%% *}" dev "$interface"
	for server in $dns; do echo "nameserver $server"; done >/etc/resolv.conf
	;;
esac
