# shellcheck shell=bash
# bash completion for iscsiboot and its tools.
# Flags and commands come from --help, so they are always those of the program.

_iscsiboot() {
	local program=$1 current=$2 previous=$3 help words
	help=$("$program" --help 2>/dev/null)
	COMPREPLY=()
	case $(sed -n "s/^  ${previous//[^a-z-]/} \([A-Za-z][^ ]*\).*/\1/p" <<<"$help"):$previous in
	FILE:--* | DIR:--*) return ;; # bash offers file names
	*:--interface) words=$(ls /sys/class/net) ;;
	*:--kernel-version) words=$(ls /lib/modules 2>/dev/null) ;;
	*:--from) words='lio tgt' ;;
	*:help) words='settings' ;;
	*:--boot) words=acl ;;
	*:--compress) words='auto zstd xz gzip none' ;;
	?*:--*) ;;
	*)
		if [[ $current == -* ]]; then
			words="--help $(sed -n 's/^  \(--[a-z0-9-]*\).*/\1/p' <<<"$help")"
		elif [[ ${program##*/} == iscsiboot ]]; then
			words=$(sed -n '/^Commands:/,/^$/s/^  \([a-z]\+\).*/\1/p' <<<"$help")
		else
			return
		fi
		;;
	esac
	compopt +o default 2>/dev/null
	mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -o default -F _iscsiboot iscsiboot iscsiboot-loader iscsiboot-mkinitramfs iscsiboot-slpd
