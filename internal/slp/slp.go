// Package slp is the wire format of the Service Location Protocol, version 2
// (RFC 2608), and the iSCSI names and URLs that RFC 4018 gives it. It touches
// no socket: package ua asks and package sa answers.
package slp

import (
	"net/netip"
	"strconv"
)

// Constants of RFC 2608 sections 6 and 6.1.
const (
	Port         = 427
	MTU          = 1400 // the largest message that may be sent by UDP
	MulticastTTL = 255
	DefaultScope = "DEFAULT"
)

// Language is the one that every iSCSI registration has (RFC 4018 section 4.3).
const Language = "en"

// Service types (RFC 2608 section 8.1, RFC 4018 sections 5.2 and 5.3).
const (
	TypeDirectoryAgent = "service:directory-agent"
	TypeServiceAgent   = "service:service-agent"
	TypeTarget         = "service:iscsi:target"
	TypeManagement     = "service:iscsi:sms"
)

// Group returns the IPv4 multicast address of SLP.
func Group() netip.Addr { return netip.AddrFrom4([4]byte{239, 255, 255, 253}) }

// Group6 returns the IPv6 group in which to ask for a service type, within a
// multicast scope such as 2, the link (RFC 3111 section 4.1).
func Group6(scope byte, serviceType string) netip.Addr {
	switch serviceType {
	case "": // attribute requests
		return netip.AddrFrom16([16]byte{0xff, scope, 14: 0x01, 0x16})
	case TypeDirectoryAgent:
		return netip.AddrFrom16([16]byte{0xff, scope, 14: 0x01, 0x23})
	}
	var hash uint16
	for _, b := range []byte(serviceType) {
		hash = hash*33 + uint16(b)
	}
	return netip.AddrFrom16([16]byte{0xff, scope, 13: 1, 0x10 | byte(hash>>8&3), byte(hash)})
}

// ErrorCode is an error as replies carry it (RFC 2608 section 7). Zero is success.
type ErrorCode uint16

// The error codes.
const (
	LanguageNotSupported  ErrorCode = 1
	ParseError            ErrorCode = 2
	ScopeNotSupported     ErrorCode = 4
	AuthenticationUnknown ErrorCode = 5
	VerNotSupported       ErrorCode = 9
	InternalError         ErrorCode = 10
	DABusyNow             ErrorCode = 11
	OptionNotUnderstood   ErrorCode = 12
	MsgNotSupported       ErrorCode = 14
)

func (c ErrorCode) Error() string {
	meanings := [...]string{
		LanguageNotSupported:  "language not supported",
		ParseError:            "parse error",
		ScopeNotSupported:     "scope not supported",
		AuthenticationUnknown: "authentication unknown",
		VerNotSupported:       "version not supported",
		InternalError:         "internal error",
		DABusyNow:             "busy",
		OptionNotUnderstood:   "extension not understood",
		MsgNotSupported:       "message not supported",
	}
	s := "SLP error " + strconv.Itoa(int(c))
	if int(c) < len(meanings) && meanings[c] != "" {
		s += " (" + meanings[c] + ")"
	}
	return s
}
