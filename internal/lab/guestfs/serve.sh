#!/bin/sh
# The guest's end of Guest.Run, and its PID 1 once it has booted. It runs from
# memory, as do busybox's applets, so it answers while the root disk hangs.
#
# A request is a line on the second serial port: a command, escaped for printf %b.
# The reply is "out", base64, "err", base64 and "exit CODE", a line or more each.

export PATH=/usr/sbin:/usr/bin:/sbin:/bin

serve() {
	stty raw -echo 115200
	printf '\nready\n' # OVMF may have left half a line
	n=0
	while IFS= read -r request; do
		# Background jobs keep their files, so each command has its own.
		n=$((n + 1))
		sh -c "$(printf %b "$request")" </dev/null >/.lab/$n.out 2>/.lab/$n.err
		code=$?
		for stream in out err; do
			echo $stream
			if [ -s /.lab/$n.$stream ]; then base64 /.lab/$n.$stream; fi
		done
		echo "exit $code"
	done
}

(serve <>/dev/ttyS1 >&0)
echo "lab: the command channel closed"
