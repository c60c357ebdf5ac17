package main

import (
	"bytes"
	"fmt"
	"net"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// queries stays within what a server answers one host in a burst.
const queries = 200

// timeQueries returns the median round trip of a boot query for each number of
// targets. The servers are asked in turn, so that other load falls on all alike.
func timeQueries(t lab.T, sizes ...int) (medians []time.Duration) {
	l := lab.New(t)
	client := l.Host("client", "192.0.2.100")
	conns, times := make([]net.Conn, len(sizes)), make([][]time.Duration, len(sizes))
	for i, size := range sizes {
		addr := fmt.Sprint("192.0.2.", i+1)
		l.Host("server", addr).SLPD(registrations(size))
		var err error
		client.Do(func() { conns[i], err = net.Dial("udp", addr+":427") })
		check(t, err)
		t.Cleanup(func() { conns[i].Close() })
	}
	reply := make([]byte, slp.MTU)
	for q := range queries {
		for i, conn := range conns {
			host := q * sizes[i] / queries
			request, err := slp.Message{Header: slp.Header{XID: uint16(q + 1), Language: slp.Language}, Body: &slp.SrvRqst{
				Type: slp.TypeTarget, Scopes: []string{slp.DefaultScope}, Predicate: slp.Equals(slp.AttrBootList, initiator(host)),
			}}.Encode()
			check(t, err)
			start := time.Now()
			check(t, conn.SetDeadline(start.Add(30*time.Second)))
			_, err = conn.Write(request)
			check(t, err)
			n, err := conn.Read(reply)
			check(t, err)
			times[i] = append(times[i], time.Since(start))
			if !bytes.Contains(reply[:n], []byte(target(host)+"\x00")) {
				t.Fatalf("storm: asked for %s, got %q", target(host), reply[:n])
			}
		}
	}
	for _, list := range times {
		medians = append(medians, median(list))
	}
	return medians
}
