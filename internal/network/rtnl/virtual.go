package rtnl

import (
	"encoding/binary"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// The kinds of link that stand on others.
const (
	KindVLAN   = "vlan"
	KindBond   = "bond"
	KindBridge = "bridge"
)

// Stacked reports whether the link is a VLAN, bond or bridge.
func (l *Link) Stacked() bool {
	return l.Kind == KindVLAN || l.Kind == KindBond || l.Kind == KindBridge
}

// Carries reports whether upper stands directly on the link.
func (l *Link) Carries(upper *Link) bool { return l.Master == upper.Index || upper.Parent == l.Index }

func (l *Link) readKind(a *rtnetlink.LinkAttributes) {
	if a.Info == nil {
		return
	}
	l.Kind = a.Info.Kind
	if data, ok := a.Info.Data.(*rtnetlink.LinkData); ok && l.Kind == KindVLAN {
		l.Parent = int(a.Type) // rtnetlink's name for IFLA_LINK
		attributes, _ := netlink.UnmarshalAttributes(data.Data)
		for _, attribute := range attributes {
			if attribute.Type == unix.IFLA_VLAN_ID && len(attribute.Data) == 2 {
				l.Tag = int(binary.NativeEndian.Uint16(attribute.Data))
			}
		}
	}
}

// Create makes a link from the Name, Kind, Parent and Tag of l. Without the
// kind's module, the error is [errors.ErrUnsupported].
func Create(l Link) error {
	info := &rtnetlink.LinkInfo{Kind: l.Kind}
	if l.Kind == KindVLAN {
		data, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: unix.IFLA_VLAN_ID, Data: binary.NativeEndian.AppendUint16(nil, uint16(l.Tag))}})
		if err != nil {
			return err
		}
		info.Data = &rtnetlink.LinkData{Name: l.Kind, Data: data}
	}
	m := &rtnetlink.LinkMessage{Attributes: &rtnetlink.LinkAttributes{Name: l.Name, Type: uint32(l.Parent), Info: info}}
	return explain("create the "+l.Kind, request(m, unix.RTM_NEWLINK, create))
}

// Delete removes a virtual link.
func Delete(index int) error {
	return explain("delete the link", request(&rtnetlink.LinkMessage{Index: uint32(index)}, unix.RTM_DELLINK, 0))
}

// Join makes a link a member of a bridge or, if it is down, of a bond.
func Join(index int, master *Link) error {
	return setAttributes("join "+master.Name, index, &rtnetlink.LinkAttributes{Master: new(uint32(master.Index))})
}
