#!/bin/sh -e
# Run on a storage server at 192.0.2.1 that has tgt and open-isns's isnsd.

# tgt registers its targets, and keeps them registered.
tgtadm --mode sys --op update --name iSNSServerIP --value 192.0.2.1
tgtadm --mode sys --op update --name iSNS --value On

# The host may boot from the targets that share this domain with it.
# Add them in a second step: a new domain silently omits members of other domains.
id=$(isnsadm --local --dd-register dd-name=host-boot 'dd-features=Boot list enabled' | sed -n 's/.*DD ID = //p')
isnsadm --local --dd-register dd-id="$id" \
	dd-member-name=iqn.2026-01.com.example:host \
	dd-member-name=iqn.2026-01.com.example:root
