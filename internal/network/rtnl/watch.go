package rtnl

import (
	"context"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Watch returns a channel that delivers after a link or an address has
// changed, until ctx ends. Changes are merged and say nothing more: call
// Links, so that a lost event or an interrupted listing loses no state.
func Watch(ctx context.Context) (<-chan struct{}, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{
		Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR,
	})
	if err != nil {
		return nil, fmt.Errorf("listen for link changes: %w", err)
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	changed := make(chan struct{}, 1)
	go func() {
		for {
			// ENOBUFS means that events were lost, which is a change too.
			if _, err := conn.Receive(); errors.Is(err, unix.EBADF) || ctx.Err() != nil {
				return
			}
			select {
			case changed <- struct{}{}:
			default:
			}
		}
	}()
	return changed, nil
}
