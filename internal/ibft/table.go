package ibft

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	headerLength = 48
	// maxTable is what a 16-bit offset and a 16-bit length can reach.
	maxTable = 128 << 10
	// maxBlocks allows for 32 NICs with a target each.
	maxBlocks = 65
)

// The kinds of block, and the length of each.
const (
	idControl, controlLength     = 1, 18
	idInitiator, initiatorLength = 2, 74
	idNIC, nicLength             = 3, 102
	idTarget, targetLength       = 4, 54
	idExtensions                 = 5
)

// signatures are those that Linux knows. The last is of Broadcom's offload cards.
func signatures() []string { return []string{"iBFT", "IBFT", "BIFT"} }

// parseTable reads the table as it lies in memory. A damaged block is left out with
// a warning; a damaged header is an error. Neither quotes a secret.
func parseTable(data []byte) (*Table, error) {
	if len(data) < headerLength+controlLength || !slices.Contains(signatures(), string(data[:4])) {
		return nil, errors.New("it has no iBFT header")
	}
	length := binary.LittleEndian.Uint32(data[4:])
	if length < headerLength+controlLength || length > uint32(min(len(data), maxTable)) {
		return nil, fmt.Errorf("it claims %d bytes and has %d", length, len(data))
	}
	data = data[:length]
	var sum byte
	for _, b := range data {
		sum += b
	}
	control := &cursor{table: data, at: headerLength}
	id, size, _, _ := control.header()
	switch {
	case sum != 0:
		return nil, errors.New("its checksum is wrong")
	case data[8] != 1:
		return nil, fmt.Errorf("it has revision %d, and only 1 is known", data[8])
	case id != idControl || size < controlLength || headerLength+size > len(data):
		return nil, errors.New("its control block is damaged")
	}
	control.take(2) // the offset of extensions, of which none is defined
	t := &Table{}
	// Firmware with more than two ports lengthens the control block.
	for range min((size-8)/2, maxBlocks) {
		if offset := control.uint16(); offset != 0 && !t.addBlock(&cursor{table: data, at: offset}) {
			t.warn("the block at offset %d is damaged and left out", offset)
		}
	}
	return t, nil
}

// addBlock reports whether the block at c is whole.
func (t *Table) addBlock(c *cursor) bool {
	id, size, index, flags := c.header()
	switch {
	case c.short:
	case id == idInitiator && size >= initiatorLength:
		isns, slp := c.addr(), c.addr()
		c.take(32) // two RADIUS servers
		if name := strings.TrimSpace(c.text()); !c.short {
			t.addInitiator(name, slp, isns)
		}
	case flags == 0, id == 0, id == idExtensions:
		return true // a slot that is not in use may hold anything
	case id == idNIC && size >= nicLength:
		b := nicBlock{index: index, flags: flags, addr: c.addr(), prefix: c.uint8(), origin: c.uint8(), gateway: c.addr(),
			dns: [2]netip.Addr{c.addr(), c.addr()}, dhcp: c.addr(), vlan: c.uint16(), mac: c.take(6)}
		if at := c.uint16(); at != 0 {
			b.pci = fmt.Sprintf("0000:%02x:%02x.%d", at>>8, at>>3&0x1f, at&7)
		}
		if b.hostName = c.text(); !c.short {
			t.addNIC(b)
		}
	case id == idTarget && size >= targetLength:
		b := targetBlock{index: index, flags: flags, addr: c.addr(), port: c.uint16(),
			luns: []rootpath.LUN{rootpath.LUN(c.take(8))}, chapType: c.uint8(), nic: c.uint8()}
		b.name = strings.TrimSpace(c.text())
		b.credentials = rootpath.Credentials{User: c.text(), Secret: rootpath.Secret(c.text()),
			ReverseUser: c.text(), ReverseSecret: rootpath.Secret(c.text())}
		if !c.short {
			t.addTarget(b)
		}
	default:
		return false
	}
	return !c.short
}

// cursor reads fields in order. Past the table's end it reads zeros and sets short.
type cursor struct {
	table []byte
	at    int
	short bool
}

func (c *cursor) take(n int) []byte {
	if c.at += n; c.at > len(c.table) {
		c.short = true
		return make([]byte, n)
	}
	return c.table[c.at-n : c.at]
}

func (c *cursor) uint8() int { return int(c.take(1)[0]) }

func (c *cursor) uint16() int { return int(binary.LittleEndian.Uint16(c.take(2))) }

func (c *cursor) addr() netip.Addr { return address(netip.AddrFrom16([16]byte(c.take(16)))) }

func (c *cursor) header() (id, size, index, flags int) {
	id = c.uint8()
	c.take(1) // the version
	return id, c.uint16(), c.uint8(), c.uint8()
}

// text reads a string from the heap. As in sysfs it ends at a NUL, which a
// length may then include or not.
func (c *cursor) text() string {
	length, offset := c.uint16(), c.uint16()
	if length == 0 || offset == 0 {
		return ""
	}
	if offset+length > len(c.table) {
		c.short = true
		return ""
	}
	s, _, _ := strings.Cut(string(c.table[offset:offset+length]), "\x00")
	return s
}
