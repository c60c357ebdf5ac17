package rootpath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// LUN is the eight-byte SCSI logical unit number, as it is on the wire.
type LUN [8]byte

const lunGroups = 4

// parseLUN reads the LUN field of RFC 4173 section 5: up to four groups of up
// to four hexadecimal digits. A blank field is LUN 0.
func parseLUN(s string) (LUN, error) {
	var lun LUN
	if s == "" {
		return lun, nil
	}
	groups := strings.Split(s, "-")
	if len(groups) > lunGroups {
		return LUN{}, errors.New("there are more than four groups")
	}
	for i, group := range groups {
		n, err := strconv.ParseUint(group, 16, 16)
		if err != nil || len(group) > 4 {
			return LUN{}, errors.New("each group has one to four hexadecimal digits")
		}
		binary.BigEndian.PutUint16(lun[2*i:], uint16(n))
	}
	return lun, nil
}

// LUNFromLinux is the inverse of [LUN.Linux].
func LUNFromLinux(n uint64) LUN {
	var lun LUN
	for i := range lunGroups {
		binary.BigEndian.PutUint16(lun[2*i:], uint16(n>>(16*i)))
	}
	return lun
}

// Linux returns the number by which Linux knows the LUN, as in the last part
// of "2:0:0:16". The kernel puts the first group in the lowest 16 bits.
func (l LUN) Linux() uint64 {
	var n uint64
	for i := range lunGroups {
		n |= uint64(binary.BigEndian.Uint16(l[2*i:])) << (16 * i)
	}
	return n
}

// String returns all four groups: "0010-0000-0000-0000".
func (l LUN) String() string {
	return fmt.Sprintf("%x-%x-%x-%x", l[0:2], l[2:4], l[4:6], l[6:8])
}

// Short returns the shortest spelling that a root path allows: "10", "4186-9".
func (l LUN) Short() string {
	n := l.Linux()
	s := strconv.FormatUint(n&0xffff, 16)
	for n >>= 16; n != 0; n >>= 16 {
		s += "-" + strconv.FormatUint(n&0xffff, 16)
	}
	return s
}
