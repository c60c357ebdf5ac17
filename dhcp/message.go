package dhcp

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/iana"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// maxMessage is option 57. At the default of 576 bytes, a long root path
// makes servers drop options or hide them in the file field.
const maxMessage = 1500

// bootOptions tell the host where its disk is.
func bootOptions() []dhcpv4.OptionCode {
	return []dhcpv4.OptionCode{
		dhcpv4.OptionRootPath, dhcpv4.OptionSLPDirectoryAgent, dhcpv4.OptionSLPServiceScope,
		dhcpv4.OptionInternetStorageNameService, optionInitiatorName,
	}
}

// newMessage does without dhcpv4.New, which waits for the kernel's random
// number generator: early in a boot that can take minutes.
func newMessage(kind dhcpv4.MessageType, xid dhcpv4.TransactionID, mac net.HardwareAddr) *dhcpv4.DHCPv4 {
	wanted := append([]dhcpv4.OptionCode{
		dhcpv4.OptionSubnetMask,
		dhcpv4.OptionClasslessStaticRoute, // before the router, as RFC 3442 demands
		dhcpv4.OptionRouter, dhcpv4.OptionDomainNameServer, dhcpv4.OptionHostName,
		dhcpv4.OptionDomainName, dhcpv4.OptionInterfaceMTU,
	}, bootOptions()...)
	return &dhcpv4.DHCPv4{
		OpCode:        dhcpv4.OpcodeBootRequest,
		HWType:        iana.HWTypeEthernet,
		TransactionID: xid,
		ClientHWAddr:  mac,
		Options: dhcpv4.OptionsFromList(
			dhcpv4.OptMessageType(kind),
			// As PXE firmware sends it, so that every boot stage gets one lease.
			dhcpv4.OptClientIdentifier(append([]byte{byte(iana.HWTypeEthernet)}, mac...)),
			dhcpv4.OptMaxMessageSize(maxMessage),
			dhcpv4.OptParameterRequestList(wanted...),
		),
	}
}

// reply is a server's message.
type reply struct {
	*dhcpv4.DHCPv4
	sender netip.Addr // the server or a relay
}

// parseReply decodes a UDP payload, and keeps no reference to it.
func parseReply(sender netip.Addr, payload []byte) (*reply, error) {
	m, err := dhcpv4.FromBytes(payload)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		// Whole options with no End after them have only one reading.
		m, err = dhcpv4.FromBytes(append(slices.Clip(payload), dhcpv4.OptionEnd.Code()))
	}
	if err != nil {
		return nil, err
	}
	if m.OpCode != dhcpv4.OpcodeBootReply {
		return nil, errors.New("not a BOOTREPLY")
	}
	return &reply{DHCPv4: m, sender: sender}, nil
}

func (r *reply) answers(m *dhcpv4.DHCPv4) bool {
	return r.TransactionID == m.TransactionID && bytes.Equal(r.ClientHWAddr, m.ClientHWAddr)
}

func (r *reply) addr() netip.Addr { return addrOf(r.YourIPAddr) }

func (r *reply) serverID() netip.Addr { return addrOf(r.Options.Get(dhcpv4.OptionServerIdentifier)) }

func (r *reply) server() netip.Addr {
	if id := r.serverID(); id.IsValid() {
		return id
	}
	return r.sender
}

func (r *reply) hasRootPath() bool { return rootpath.Is(string(r.Options.Get(dhcpv4.OptionRootPath))) }

// inherit takes from the offer each boot option that the DHCPACK leaves out.
func (r *reply) inherit(offer *reply) {
	for _, code := range append(bootOptions(), dhcpv4.OptionServerIdentifier) {
		if len(r.Options.Get(code)) == 0 {
			r.Options[code.Code()] = offer.Options.Get(code)
		}
	}
}
