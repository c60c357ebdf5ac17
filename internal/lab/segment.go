package lab

import (
	"fmt"
	"net/netip"
)

// A Segment is an Ethernet: a bridge that floods multicast and forwards at
// once. All its traffic is captured.
type Segment struct {
	lab      *Lab
	bridge   string
	prefixes []netip.Prefix
	capture  *capture
}

// Segment adds a segment for the given prefixes, such as "198.51.100.0/24".
func (l *Lab) Segment(prefixes ...string) *Segment {
	l.t.Helper()
	s := &Segment{lab: l, bridge: fmt.Sprint("net", l.next("segment")-1)}
	for _, text := range prefixes {
		prefix, err := netip.ParsePrefix(text)
		check(l.t, err)
		s.prefixes = append(s.prefixes, prefix)
	}
	l.fabric.ip("link add " + s.bridge + " up type bridge stp_state 0 forward_delay 0 mcast_snooping 0")
	s.capture = l.startCapture(s.bridge)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments = append(l.segments, s)
	return s
}

// locate finds the first segment that addr belongs on, and gives addr that
// segment's prefix length unless it has one.
func (l *Lab) locate(text string) (*Segment, netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	addr := prefix.Addr()
	if err != nil {
		if addr, err = netip.ParseAddr(text); err != nil {
			return nil, prefix, err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		for _, p := range s.prefixes {
			if p.Contains(addr) {
				if !prefix.IsValid() {
					prefix = netip.PrefixFrom(addr, p.Bits())
				}
				return s, prefix, nil
			}
		}
	}
	return nil, prefix, fmt.Errorf("%s is on none of the lab's segments", text)
}
