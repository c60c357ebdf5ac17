#!/bin/sh
# Sourced by dracut. If the settings ask for iSCSI, the agent queues its own job.
# shellcheck disable=SC2034,SC2154 # the variables are dracut's
iscsiboot_root=$(/sbin/iscsiboot hook dracut-cmdline "$hookdir")
if [ -n "$iscsiboot_root" ]; then root=$iscsiboot_root rootok=1; fi
