package uplink

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
)

// RFC 1035 sections 2.3.4, 3.2.2 and 4.1; RFC 3596.
const (
	dnsHeader           = 12
	typeAndClass        = 4
	maxLabel            = 63
	maxName             = 255
	pointerBits         = 0xc0
	typeA, typeAAAA     = 1, 28
	success, noSuchName = 0, 3
)

// message is a DNS message with one question, whose name ends at nameEnd.
type message struct {
	raw     []byte
	nameEnd int
}

// parseMessage returns nil unless raw has a header and one whole question.
func parseMessage(raw []byte) *message {
	end := skipName(raw, dnsHeader)
	if end+typeAndClass > len(raw) || binary.BigEndian.Uint16(raw[4:]) != 1 {
		return nil
	}
	return &message{raw, end}
}

// skipName returns the offset after a name, which may be beyond raw.
func skipName(raw []byte, i int) int {
	for ; i < len(raw) && raw[i] != 0; i += 1 + int(raw[i]) {
		if raw[i] >= pointerBits {
			return i + 2
		}
	}
	return i + 1
}

func (m *message) name() []byte     { return m.raw[dnsHeader:m.nameEnd] }
func (m *message) kind() []byte     { return m.raw[m.nameEnd : m.nameEnd+typeAndClass] }
func (m *message) question() []byte { return m.raw[dnsHeader : m.nameEnd+typeAndClass] }
func (m *message) code() byte       { return m.raw[3] & 0x0f }

// parseAnswer returns nil unless raw answers the query.
func parseAnswer(raw []byte, query *message) *message {
	const response = 0x80
	m := parseMessage(raw)
	if m == nil || raw[2]&response == 0 || !bytes.Equal(raw[:2], query.raw[:2]) ||
		!bytes.Equal(m.kind(), query.kind()) || !bytes.EqualFold(m.name(), query.name()) {
		return nil
	}
	return m
}

// inDomain returns the query for the address of a name without a dot, with
// domain added. For any other query it returns nil.
func (m *message) inDomain(domain string) *message {
	name, kind := m.name(), binary.BigEndian.Uint16(m.kind())
	if len(name) != 1+int(name[0])+1 || kind != typeA && kind != typeAAAA {
		return nil
	}
	raw := slices.Clone(m.raw[:m.nameEnd-1])
	for label := range strings.SplitSeq(domain, ".") {
		if raw = append(append(raw, byte(len(label))), label...); label == "" || len(label) > maxLabel || len(raw) >= dnsHeader+maxName {
			return nil
		}
	}
	return &message{append(raw, m.raw[m.nameEnd-1:]...), len(raw) + 1}
}

// asAnswerTo returns the addresses of m under the question of query. They are
// copied out, because a question of another length moves what names point to.
func (m *message) asAnswerTo(query *message) []byte {
	const fixed = typeAndClass + 4 + 2 // with the TTL and the length of the data
	out := append(append(slices.Clone(m.raw[:6]), 0, 0, 0, 0, 0, 0), query.question()...)
	var kept uint16
	for i, left := m.nameEnd+typeAndClass, binary.BigEndian.Uint16(m.raw[6:]); left > 0; left-- {
		start := skipName(m.raw, i)
		if start+fixed > len(m.raw) {
			break
		}
		if i = start + fixed + int(binary.BigEndian.Uint16(m.raw[start+fixed-2:])); i <= len(m.raw) && bytes.HasPrefix(m.raw[start:], m.kind()) {
			out, kept = append(append(out, pointerBits, dnsHeader), m.raw[start:i]...), kept+1
		}
	}
	binary.BigEndian.PutUint16(out[6:], kept)
	return out
}
