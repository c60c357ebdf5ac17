package sa

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/net/ipv4"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

// Limits on what clients can make the server hold.
const (
	maxRequest            = 8 << 10
	maxConnections        = 256
	maxConnectionsPerHost = 16
	// exchangeTimeout is for one request and its reply over TCP, idle time included.
	exchangeTimeout = 10 * time.Second
	// receiveBuffer holds the requests of a rack that powers on at once.
	receiveBuffer = 4 << 20
)

// Config says where to serve.
type Config struct {
	Interfaces []string // empty: all, including those that appear later
	Port       uint16
	Log        progress.Log
}

// Server serves an [Agent] over IPv4: by UDP, multicast and TCP.
type Server struct {
	cfg     Config
	agent   *Agent
	udp     *net.UDPConn
	tcp     *net.TCPListener
	changes *netlink.Conn // of addresses

	links  atomic.Pointer[links]
	joined map[int]bool // by interface index; only refresh uses it

	mu          sync.Mutex
	connections []netip.Addr // the peer of each open one
}

// Listen opens the sockets. Requests queue from then on, until [Server.Serve].
func Listen(cfg Config, agent *Agent) (_ *Server, err error) {
	for _, name := range cfg.Interfaces {
		if _, err := net.InterfaceByName(name); err != nil {
			return nil, fmt.Errorf("there is no interface %q; `ip link` lists them", name)
		}
	}
	s := &Server{cfg: cfg, agent: agent, joined: map[int]bool{}}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	if s.udp, err = net.ListenUDP("udp4", &net.UDPAddr{Port: int(cfg.Port)}); err != nil {
		return nil, err
	}
	if s.tcp, err = net.ListenTCP("tcp4", &net.TCPAddr{Port: int(cfg.Port)}); err != nil {
		return nil, err
	}
	if err = errors.Join(
		s.udp.SetReadBuffer(receiveBuffer),
		ipv4.NewPacketConn(s.udp).SetControlMessage(ipv4.FlagInterface, true), // IP_PKTINFO
	); err != nil {
		return nil, err
	}
	if s.changes, err = netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: unix.RTMGRP_IPV4_IFADDR}); err != nil {
		return nil, fmt.Errorf("watching addresses: %w", err)
	}
	if err = s.refresh(); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Server) close() {
	if s.udp != nil {
		s.udp.Close()
	}
	if s.tcp != nil {
		s.tcp.Close()
	}
	if s.changes != nil {
		s.changes.Close()
	}
}

// Serve answers until ctx ends, which is no error, and closes the sockets.
func (s *Server) Serve(ctx context.Context) error {
	group, running := errgroup.WithContext(ctx)
	group.Go(s.serveUDP)
	group.Go(s.followAddresses)
	group.Go(func() error { return s.serveTCP(running, group) })
	<-running.Done()
	s.close()
	if err := group.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

func (s *Server) serveUDP() error {
	buf, control := make([]byte, maxRequest), make([]byte, unix.CmsgSpace(unix.SizeofInet4Pktinfo))
	for {
		n, controlLen, _, from, err := s.udp.ReadMsgUDPAddrPort(buf, control)
		if err != nil {
			return err
		}
		info, ok := packetInfo(control[:controlLen])
		links := s.links.Load()
		if !ok || len(s.cfg.Interfaces) > 0 && !slices.Contains(links.served, int(info.Ifindex)) {
			continue
		}
		// Spec_dst is the address asked or, if that was a group, ours towards the sender.
		via := Arrival{Local: netip.AddrFrom4(info.Spec_dst), Own: links.own, Multicast: info.Addr != info.Spec_dst}
		reply, summary := s.agent.Answer(buf[:n], via)
		s.cfg.Log.Debugf("%s to %s: %s", from.Addr(), netip.AddrFrom4(info.Addr), summary)
		if reply == nil {
			continue
		}
		if err := s.reply(reply, info, from); err != nil {
			s.cfg.Log.Debugf("replying to %s: %v", from.Addr(), err)
		}
	}
}

// reply sends from the address that was asked. It drops what the socket has no
// room for, so that replies stuck behind ARP never hold up the next request.
func (s *Server) reply(data []byte, request unix.Inet4Pktinfo, to netip.AddrPort) error {
	raw, err := s.udp.SyscallConn()
	if err != nil {
		return err
	}
	source := unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: request.Spec_dst})
	peer := &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}
	controlErr := raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), data, source, peer, unix.MSG_DONTWAIT) })
	return errors.Join(controlErr, err)
}

func (s *Server) serveTCP(ctx context.Context, group *errgroup.Group) error {
	pause := backoff.Backoff{First: 5 * time.Millisecond, Max: time.Second}
	for {
		conn, err := s.tcp.AcceptTCP()
		if err != nil {
			// A shortage of descriptors or memory passes.
			if err := pause.Wait(ctx, nil); err != nil {
				return err
			}
			s.cfg.Log.Infof("warning: %v", err)
			continue
		}
		pause.Reset()
		local, peer := addrOf(conn.LocalAddr()), addrOf(conn.RemoteAddr())
		if len(s.cfg.Interfaces) > 0 && !slices.Contains(s.links.Load().servedAddrs, local) || !s.enter(peer) {
			s.cfg.Log.Debugf("%s to %s by TCP: refused, as the address is not served or too many connections are open", peer, local)
			conn.Close()
			continue
		}
		group.Go(func() error {
			defer conn.Close()
			defer s.leave(peer)
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			s.converse(conn, local, peer)
			return nil
		})
	}
}

func addrOf(addr net.Addr) netip.Addr {
	tcp, _ := addr.(*net.TCPAddr)
	return tcp.AddrPort().Addr().Unmap()
}

// enter counts a connection if the limits allow it.
func (s *Server) enter(peer netip.Addr) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	same := 0
	for _, other := range s.connections {
		if other == peer {
			same++
		}
	}
	if len(s.connections) >= maxConnections || same >= maxConnectionsPerHost {
		return false
	}
	s.connections = append(s.connections, peer)
	return true
}

func (s *Server) leave(peer netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.connections, peer)
	s.connections = slices.Delete(s.connections, i, i+1)
}

// converse answers requests until the peer is done, slow or unintelligible.
func (s *Server) converse(conn net.Conn, local, peer netip.Addr) {
	for conn.SetDeadline(time.Now().Add(exchangeTimeout)) == nil {
		request, err := slp.ReadFrame(conn, maxRequest)
		if err != nil {
			return
		}
		reply, summary := s.agent.Answer(request, Arrival{Local: local, Own: s.links.Load().own, TCP: true})
		s.cfg.Log.Debugf("%s to %s by TCP: %s", peer, local, summary)
		if reply == nil {
			return
		}
		if _, err := conn.Write(reply); err != nil {
			return
		}
	}
}
