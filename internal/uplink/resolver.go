package uplink

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/iscsiboot/iscsiboot/dhcp"
)

const (
	maxNameServers, maxDomains = 8, 6
	// nextServerDelay is a server's head start on the next one.
	nextServerDelay = 150 * time.Millisecond
	// denialPatience is how long "no such name" waits for a better answer: the
	// servers of two networks may know different names.
	denialPatience = 500 * time.Millisecond
	// maxDatagram is above the 1232 bytes that Go's resolver asks for.
	maxDatagram = 4096
)

var errNoNameServer = errors.New("no name server from DHCP answered")

// Resolver returns a resolver that asks the name servers of the leases held at
// the time of each look-up, or the system's if they name none. It seeks a name
// without a dot in the leases' domains first.
//
// Package net takes servers and domains only from /etc/resolv.conf, which may
// be somebody else's, so its queries go through a relay within the process.
// For the same reason, the server that a net.DNSError names may not be one
// that was asked.
func (s *Set) Resolver() *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, transport, system string) (net.Conn, error) {
		servers, domains := s.nameService(func(v view) *dhcp.Lease {
			if v.uplink == nil {
				return v.applied
			}
			return v.uplink.Lease
		})
		if len(servers) == 0 {
			return new(net.Dialer).DialContext(ctx, transport, system)
		}
		ours, theirs := net.Pipe()
		go relay{transport, servers, domains}.serve(ctx, ours)
		return theirs, nil
	}}
}

// nameService merges the name servers and domains of each interface's lease.
func (s *Set) nameService(leaseOf func(view) *dhcp.Lease) (servers []netip.Addr, domains []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.byName() {
		if lease := leaseOf(w.shown); lease != nil {
			servers = appendNew(servers, lease.DNS, maxNameServers)
			domains = appendNew(domains, lease.Domains, maxDomains)
		}
	}
	return servers, domains
}

func appendNew[T comparable](list, items []T, limit int) []T {
	for _, item := range items {
		if len(list) < limit && !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}

// relay answers one query from package net.
type relay struct {
	transport string // "udp", or "tcp" after a truncated answer
	servers   []netip.Addr
	domains   []string
}

// serve closes conn without an answer if there is none. Package net ends ctx
// when it stops waiting.
func (r relay) serve(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	var query dnsmessage.Message
	raw, err := readFramed(conn)
	if err != nil || query.Unpack(raw) != nil || len(query.Questions) != 1 {
		return
	}
	question := query.Questions[0]
	var answer *dnsmessage.Message
	for _, name := range r.searchList(question.Name) {
		query.Questions = []dnsmessage.Question{{Name: name, Type: question.Type, Class: question.Class}}
		if answer, err = r.race(ctx, query); err != nil {
			return
		}
		if answer.RCode == dnsmessage.RCodeSuccess {
			break
		}
	}
	answer.Questions = []dnsmessage.Question{question}
	if raw, err = answer.Pack(); err == nil {
		_, _ = conn.Write(framed(raw))
	}
}

func (r relay) searchList(name dnsmessage.Name) (names []dnsmessage.Name) {
	if strings.Count(name.String(), ".") == 1 {
		for _, domain := range r.domains {
			if full, err := dnsmessage.NewName(name.String() + domain + "."); err == nil {
				names = append(names, full)
			}
		}
	}
	return append(names, name)
}

// race asks one server after another without waiting long for any, and returns
// the first success, or else a denial.
func (r relay) race(ctx context.Context, query dnsmessage.Message) (*dnsmessage.Message, error) {
	raw, err := query.Pack()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan *dnsmessage.Message, len(r.servers))
	var denial *dnsmessage.Message
	for asked, heard := 0, 0; heard < len(r.servers); {
		var timeout <-chan time.Time
		last := asked == len(r.servers)
		if !last {
			server := r.servers[asked]
			asked++
			go func() { answers <- r.ask(ctx, server, raw, query.ID, query.Questions[0]) }()
			timeout = time.After(nextServerDelay)
		} else if denial != nil {
			timeout = time.After(denialPatience)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-timeout:
			if last {
				return denial, nil
			}
		case answer := <-answers:
			heard++
			switch {
			case answer == nil:
			case answer.RCode == dnsmessage.RCodeSuccess:
				return answer, nil
			case denial == nil || answer.RCode == dnsmessage.RCodeNameError:
				denial = answer
			}
		}
	}
	if denial == nil {
		return nil, errNoNameServer
	}
	return denial, nil
}

// ask returns one server's answer, or nil.
func (r relay) ask(ctx context.Context, server netip.Addr, query []byte, id uint16, question dnsmessage.Question) *dnsmessage.Message {
	conn, err := new(net.Dialer).DialContext(ctx, r.transport, netip.AddrPortFrom(server, 53).String())
	if err != nil {
		return nil
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	read := readDatagram
	if r.transport == "tcp" {
		query, read = framed(query), readFramed
	}
	if _, err := conn.Write(query); err != nil {
		return nil
	}
	for {
		raw, err := read(conn)
		if err != nil {
			return nil
		}
		if answer := parseAnswer(raw, id, question); answer != nil {
			return answer
		}
	}
}

// parseAnswer returns nil unless raw answers the question. It keeps only the
// answer section, which is all that a look-up uses.
func parseAnswer(raw []byte, id uint16, question dnsmessage.Question) *dnsmessage.Message {
	var p dnsmessage.Parser
	header, err := p.Start(raw)
	if err != nil || !header.Response || header.ID != id {
		return nil
	}
	q, err := p.AllQuestions()
	if err != nil || len(q) != 1 || q[0].Type != question.Type || !strings.EqualFold(q[0].Name.String(), question.Name.String()) {
		return nil
	}
	answers, err := p.AllAnswers()
	if err != nil && !header.Truncated {
		return nil
	}
	return &dnsmessage.Message{Header: header, Answers: answers}
}

func readDatagram(r io.Reader) ([]byte, error) {
	b := make([]byte, maxDatagram)
	n, err := r.Read(b)
	return b[:n], err
}

// framed puts a message's length before it (RFC 1035 section 4.2.2).
func framed(message []byte) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...)
}

func readFramed(r io.Reader) ([]byte, error) {
	var length [2]byte
	if _, err := io.ReadFull(r, length[:]); err != nil {
		return nil, err
	}
	message := make([]byte, binary.BigEndian.Uint16(length[:]))
	_, err := io.ReadFull(r, message)
	return message, err
}
