// Package iscsi is the initiator's side of RFC 7143 up to the point where the
// kernel takes over: login with CHAP and negotiation, and the few full feature
// exchanges that discovery and a dry run need.
package iscsi

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
)

// HeaderLen is the length of the Basic Header Segment.
const HeaderLen = 48

// Opcode is the kind of a PDU (RFC 7143 section 11.2.1.2).
type Opcode uint8

// The opcodes in use here.
const (
	opNOPOut         Opcode = 0x00
	opSCSICommand    Opcode = 0x01
	opLoginRequest   Opcode = 0x03
	opTextRequest    Opcode = 0x04
	opLogoutRequest  Opcode = 0x06
	opNOPIn          Opcode = 0x20
	opSCSIResponse   Opcode = 0x21
	opLoginResponse  Opcode = 0x23
	opTextResponse   Opcode = 0x24
	opDataIn         Opcode = 0x25
	OpLogoutResponse Opcode = 0x26
	opAsyncMessage   Opcode = 0x32
	opReject         Opcode = 0x3f
)

const (
	flagImmediate = 0x40 // in byte 0; the rest are in byte 1
	flagFinal     = 0x80 // "transit" in a login
	flagContinue  = 0x40
	flagRead      = 0x40
	flagStatus    = 0x01

	// reservedTag stands for no task or no transfer.
	reservedTag = 0xffffffff
)

// Offsets of header fields. Those past 20 depend on the opcode.
const (
	offLUN         = 8
	offISID        = 8
	offTaskTag     = 16
	offTransferTag = 20
	offExpectedLen = 20
	offCmdSN       = 24
	offStatSN      = 24
	offExpStatSN   = 28
	offCDB         = 32
	offStatus      = 36
	offDataOffset  = 40
)

// PDU is one protocol data unit, without padding or digests.
type PDU struct {
	Header [HeaderLen]byte
	Data   []byte
}

// newPDU returns a PDU whose header announces data.
func newPDU(op Opcode, flags byte, data []byte) PDU {
	p := PDU{Data: data}
	p.Header[0], p.Header[1] = byte(op), flags
	p.put(4, uint32(len(data)))
	return p
}

// Opcode returns the kind of the PDU.
func (p *PDU) Opcode() Opcode { return Opcode(p.Header[0] & 0x3f) }

func (p *PDU) has(flag byte) bool       { return p.Header[1]&flag != 0 }
func (p *PDU) get(offset int) uint32    { return binary.BigEndian.Uint32(p.Header[offset:]) }
func (p *PDU) put(offset int, v uint32) { binary.BigEndian.PutUint32(p.Header[offset:], v) }

// LogoutRequest returns the PDU that closes a session (RFC 7143 section 11.14).
func LogoutRequest() PDU { return newPDU(opLogoutRequest|flagImmediate, flagFinal, nil) }

// ParsePDU reads a header and its data as the kernel passes them up.
func ParsePDU(b []byte) (PDU, error) {
	return framing{maxData: len(b)}.decode(bytes.NewReader(b))
}

// framing is how PDUs lie in the byte stream.
type framing struct {
	headerDigest, dataDigest bool
	maxData                  int
}

func padding(n int) int { return -n & 3 }

// appendDigest adds the CRC32C of covered, which iSCSI sends least significant
// byte first (RFC 7143 appendix A.4).
func appendDigest(b, covered []byte) []byte {
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(covered, crc32.MakeTable(crc32.Castagnoli)))
}

func (f framing) encode(p PDU) []byte {
	b := p.Header[:]
	if f.headerDigest {
		b = appendDigest(b, b)
	}
	start := len(b)
	b = append(append(b, p.Data...), make([]byte, padding(len(p.Data)))...)
	if f.dataDigest && len(p.Data) > 0 {
		b = appendDigest(b, b[start:])
	}
	return b
}

// decode reads exactly one PDU and not a byte more: what follows a login
// belongs to the kernel.
func (f framing) decode(r io.Reader) (PDU, error) {
	var p PDU
	if _, err := io.ReadFull(r, p.Header[:]); err != nil {
		return PDU{}, err
	}
	if p.Header[0]&0xe0 != 0x20 {
		return PDU{}, cause.Errorf(cause.NotISCSI, "%w; check the address and the port; it sent %q", errNotISCSI, p.Header[:16])
	}
	length := int(p.get(4) & 0xffffff)
	if length > f.maxData {
		return PDU{}, fmt.Errorf("the target sent a data segment of %d bytes, and the limit is %d", length, f.maxData)
	}
	// No response that we ask for has additional header segments; skip any.
	additional := 4 * int(p.Header[4])
	if _, err := readSegment(r, p.Header[:], additional, f.headerDigest); err != nil {
		return PDU{}, fmt.Errorf("PDU header: %w", err)
	}
	data, err := readSegment(r, nil, length+padding(length), f.dataDigest && length > 0)
	if err != nil {
		return PDU{}, fmt.Errorf("PDU data: %w", err)
	}
	p.Data = data[:length]
	return p, nil
}

// readSegment reads n bytes, and with digest the CRC that covers prefix and them.
func readSegment(r io.Reader, prefix []byte, n int, digest bool) ([]byte, error) {
	end := len(prefix) + n
	b := make([]byte, end, end+crc32.Size)
	if digest {
		b = b[:cap(b)]
	}
	if _, err := io.ReadFull(r, b[copy(b, prefix):]); err != nil {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return nil, err
	}
	if digest && string(appendDigest(nil, b[:end])) != string(b[end:]) {
		return nil, errors.New("wrong CRC32C digest")
	}
	return b[:end], nil
}

// Ping asks the target for a NOP-In (RFC 7143 section 11.18).
func Ping() PDU {
	p := newPDU(opNOPOut|flagImmediate, flagFinal, nil)
	p.put(offTransferTag, reservedTag)
	return p
}
