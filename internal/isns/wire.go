// Package isns asks an iSNS server (RFC 4171) for targets. It speaks over a
// connection that its caller makes, limits in time and closes.
package isns

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
	"strconv"
)

// Port is the well-known port of iSNS.
const Port = 3205

// The PDU header (RFC 4171 section 5.1).
const (
	version    = 1
	headerSize = 12

	funcRegister = 0x0001 // DevAttrReg
	funcQuery    = 0x0002 // DevAttrQry
	funcResponse = 0x8000

	flagClient = 0x8000
	flagSigned = 0x2000
	flagLast   = 0x0800
	flagFirst  = 0x0400
)

// Limits on what a server can make the client hold.
const (
	maxReply     = 4 << 20
	maxAuthBlock = 8 << 10
)

// Attribute tags (RFC 4171 section 6.1).
const (
	tagDelimiter      = 0
	tagEntity         = 1
	tagEntityProtocol = 2
	tagPeriod         = 6
	tagPortalAddr     = 16
	tagPortalPort     = 17
	tagName           = 32
	tagNodeType       = 33
	tagAlias          = 34
	tagGroupName      = 48
	tagGroupAddr      = 49
	tagGroupPort      = 50
	tagGroupTag       = 51
	tagDomainID       = 2065
	tagDomainMember   = 2068
	tagDomainFeatures = 2078
)

// status is the code that starts a response (RFC 4171 section 5.4).
type status uint32

const (
	sourceUnknown      status = 6
	sourceUnauthorized status = 8
	noSuchEntry        status = 9
	internalError      status = 11
)

func (s status) Error() string {
	meanings := [...]string{
		2: "message format error", 3: "invalid registration", 5: "invalid query",
		sourceUnknown: "source unknown", sourceUnauthorized: "source unauthorized",
		10: "version not supported", internalError: "internal error", 12: "busy", 15: "message not supported",
		18: "attribute not implemented",
	}
	text := "iSNS status " + strconv.FormatUint(uint64(s), 10)
	if s < status(len(meanings)) && meanings[s] != "" {
		text += " (" + meanings[s] + ")"
	}
	return text
}

// attribute is one TLV. An empty value asks for the attribute, or is NULL.
type attribute struct {
	tag   uint32
	value []byte
}

func text(tag uint32, s string) attribute {
	return attribute{tag, append([]byte(s), make([]byte, 4-len(s)%4)...)}
}

func number(tag, n uint32) attribute { return attribute{tag, binary.BigEndian.AppendUint32(nil, n)} }

func (a *attribute) text() string {
	s, _, _ := bytes.Cut(a.value, []byte{0})
	return string(s)
}

// number is zero for a value of the wrong size.
func (a *attribute) number() uint32 {
	if len(a.value) != 4 {
		return 0
	}
	return binary.BigEndian.Uint32(a.value)
}

// addr also reads ::a.b.c.d as IPv4, which is how open-isns's clients register
// such an address, though RFC 4171 section 6.3.1 asks for ::ffff:a.b.c.d.
func (a *attribute) addr() netip.Addr {
	value := a.value
	if len(value) == 16 && [12]byte(value) == [12]byte{} && value[12] != 0 {
		value = value[12:]
	}
	addr, _ := netip.AddrFromSlice(value)
	return addr.Unmap()
}

// transaction is what ties a response to its request.
type transaction struct{ function, id uint16 }

// encode returns a request of one PDU, which names of 223 bytes cannot outgrow.
func (t transaction) encode(attributes []attribute) []byte {
	pdu := make([]byte, headerSize)
	for _, a := range attributes {
		pdu = binary.BigEndian.AppendUint32(pdu, a.tag)
		pdu = binary.BigEndian.AppendUint32(pdu, uint32(len(a.value)))
		pdu = append(pdu, a.value...)
	}
	for i, field := range [...]uint16{version, t.function, uint16(len(pdu) - headerSize), flagClient | flagFirst | flagLast, t.id} {
		binary.BigEndian.PutUint16(pdu[2*i:], field)
	}
	return pdu
}

// read returns the payload of the response to t, joined from its PDUs (RFC 4171
// section 5.2).
func (t transaction) read(from io.Reader) (payload []byte, _ error) {
	for sequence := 0; ; sequence++ {
		header := make([]byte, headerSize)
		if _, err := io.ReadFull(from, header); err != nil {
			return nil, err
		}
		field := func(i int) int { return int(binary.BigEndian.Uint16(header[2*i:])) }
		length, flags := field(2), field(3)
		if field(0) != version || field(1) != int(t.function|funcResponse) || field(4) != int(t.id) || field(5) != sequence {
			return nil, errors.New("the reply is not iSNS, or not to our request")
		}
		if len(payload)+length > maxReply {
			return nil, errors.New("the reply is over the limit of 4 MiB")
		}
		payload = append(payload, make([]byte, length)...)
		_, err := io.ReadFull(from, payload[len(payload)-length:])
		if err == nil && flags&flagSigned != 0 {
			err = skipAuthentication(from)
		}
		if err != nil || flags&flagLast != 0 {
			return payload, err
		}
	}
}

// skipAuthentication passes the block of RFC 4171 section 5.5, which open-isns
// adds to every reply once it has a key. It starts with its type and whole length.
func skipAuthentication(from io.Reader) error {
	head := make([]byte, 8)
	if _, err := io.ReadFull(from, head); err != nil {
		return err
	}
	length := binary.BigEndian.Uint32(head[4:])
	if length < 8 || length > maxAuthBlock {
		return errors.New("the reply's authentication block is malformed")
	}
	_, err := io.ReadFull(from, make([]byte, length-8))
	return err
}

// parseResponse returns the operating attributes, or the status as an error.
func parseResponse(payload []byte) ([]attribute, error) {
	if len(payload) < 4 {
		return nil, errors.New("the reply has no status")
	}
	if s := status(binary.BigEndian.Uint32(payload)); s != 0 && s != noSuchEntry {
		return nil, s
	}
	var list []attribute
	for rest := payload[4:]; len(rest) > 0; {
		if len(rest) < 8 || uint64(binary.BigEndian.Uint32(rest[4:])) > uint64(len(rest)-8) {
			return nil, errors.New("an attribute runs past the end of the reply")
		}
		tag, end := binary.BigEndian.Uint32(rest), 8+int(binary.BigEndian.Uint32(rest[4:]))
		if list = append(list, attribute{tag, rest[8:end]}); tag == tagDelimiter {
			list = nil // those were the request's key
		}
		rest = rest[end:]
	}
	return list, nil
}
