package scsi

import (
	"encoding/hex"
	"slices"
	"strings"
)

const pageIdentification = 0x83

// SetIdentity takes the serial number and identifiers from whole pages of vital
// product data, 0x80 and 0x83. Either may be missing.
func (u *Unit) SetIdentity(serialPage, identificationPage []byte) {
	u.Serial, u.Identifiers = label(pageBody(serialPage, pageSerial)), nil
	const header, binarySet = 4, 1
	for b := pageBody(identificationPage, pageIdentification); len(b) >= header && len(b) >= header+int(b[3]); b = b[header+int(b[3]):] {
		// Other associations name the port or the target, which differ from
		// one path to the next. So may groups (type 6), by the array's whim.
		if association, kind := b[1]>>4&3, b[1]&0x0f; association != 0 || kind == 6 {
			continue
		}
		if value := b[header : header+int(b[3])]; b[0]&0x0f == binarySet {
			u.Identifiers = append(u.Identifiers, hex.EncodeToString(value))
		} else {
			u.Identifiers = append(u.Identifiers, label(value))
		}
	}
	slices.Sort(u.Identifiers)
}

func pageBody(page []byte, code byte) []byte {
	if len(page) < 4 || page[1] != code {
		return nil
	}
	return page[4:min(len(page), 4+int(page[2])<<8+int(page[3]))]
}

// Anonymous reports whether another disk may well have the same serial number
// and identifiers. tgt and istgt make theirs of the target's and the LUN's
// numbers unless they are set, and LIO then has no serial number.
func (u Unit) Anonymous() bool {
	numbered := func(prefix string) bool {
		digits, ok := strings.CutPrefix(u.Serial, prefix)
		return ok && strings.Trim(digits, "0123456789") == ""
	}
	tgt := numbered("beaf") && slices.ContainsFunc(u.Identifiers, func(id string) bool { return strings.HasPrefix(id, "IET ") })
	istgt := numbered("1000") && len(u.Serial) == 8
	return u.Serial == "" || tgt || istgt
}
