package isns

import (
	"errors"
	"fmt"
	"io"
	"net/netip"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	// registrationSeconds lets a registration that nobody renews disappear.
	registrationSeconds = 300
	protocolISCSI       = 2
	featureBoot         = 1
	maxMembers          = 4096
)

// Client asks one server, a question at a time.
type Client struct {
	// Conn is the connection, and Local its near end.
	Conn  io.ReadWriter
	Local netip.AddrPort
	// Initiator is the source of every message: the server shows what is in
	// that node's discovery domains.
	Initiator rootpath.Name
	// Replied, if not nil, is called for each response.
	Replied func()
	// Registered says that the server made the client register Initiator.
	Registered bool

	lastID uint16
}

// errNoBootDomain says that no domain of the initiator has the boot feature.
var errNoBootDomain = errors.New("none of this host's discovery domains has the boot feature")

// Target looks a target up by name. It returns none if the initiator may not see it.
func (c *Client) Target(name rootpath.Name) ([]*Target, error) {
	found, err := c.named(name.Fold())
	if err == nil && found == nil && name != name.Fold() {
		// Names ought to be registered folded, but open-isns takes any and compares bytes.
		return c.named(name)
	}
	return found, err
}

func (c *Client) named(name rootpath.Name) ([]*Target, error) {
	reply, err := c.query(text(tagName, string(name)), targetAttributes())
	for _, t := range parseTargets(reply) {
		if t.Name.Equal(name) {
			return []*Target{t}, nil
		}
	}
	return nil, err
}

// BootTargets returns the targets in those of the initiator's discovery domains
// that have the boot feature (RFC 4171 section 6.11.2.9).
func (c *Client) BootTargets() ([]*Target, error) {
	domains, allBoot, err := c.bootDomains()
	if err != nil {
		return nil, err
	}
	members, err := c.members(domains)
	if errors.Is(err, internalError) && allBoot {
		// The domain is too large for open-isns to list, as when a rack shares
		// one image. But then whatever the initiator can see is in a boot domain.
		var reply []attribute
		if reply, err = c.query(number(tagNodeType, typeTarget), targetAttributes()); err == nil {
			return parseTargets(reply), nil
		}
	}
	if errors.Is(err, internalError) {
		err = fmt.Errorf("%w, which is how open-isns refuses to list a domain of more than about 140 members", err)
	}
	var targets []*Target
	for _, name := range members {
		found, err := c.named(name)
		if err != nil {
			return nil, err
		}
		targets = append(targets, found...)
	}
	return targets, err
}

// bootDomains returns the IDs of the visible domains that have the boot
// feature, and whether that is all of them.
func (c *Client) bootDomains() (ids []uint32, all bool, _ error) {
	// open-isns answers a query keyed by member name with nothing.
	reply, err := c.query(attribute{tag: tagDomainID}, []attribute{{tag: tagDomainID}, {tag: tagDomainFeatures}})
	var id uint32
	domains := 0
	for _, a := range reply {
		if a.tag == tagDomainID {
			id, domains = a.number(), domains+1
		} else if a.tag == tagDomainFeatures && a.number()&featureBoot != 0 && id != 0 {
			ids, id = append(ids, id), 0
		}
	}
	return ids, len(ids) == domains, err
}

// members names the other nodes in those of domains that hold the initiator: a
// control node is shown other hosts' domains too.
func (c *Client) members(domains []uint32) (members []rootpath.Name, _ error) {
	inAny := false
	for _, id := range domains {
		// Asked for the member attribute, open-isns gives only the first member.
		domain, err := c.query(number(tagDomainID, id), nil)
		if err != nil {
			return nil, err
		}
		if others, isMember := c.membersOf(domain); isMember {
			members, inAny = append(members, others...), true
		}
		if len(members) > maxMembers {
			return nil, fmt.Errorf("this host's boot domains have more than %d members", maxMembers)
		}
	}
	if !inAny {
		return nil, errNoBootDomain
	}
	return members, nil
}

func (c *Client) membersOf(domain []attribute) (others []rootpath.Name, isMember bool) {
	for _, a := range domain {
		if a.tag != tagDomainMember {
			continue
		}
		if name, err := rootpath.ParseName(a.text()); err == nil && name.Equal(c.Initiator) {
			isMember = true
		} else if err == nil {
			others = append(others, name)
		}
	}
	return others, isMember
}

// query registers the initiator if the server will not answer a stranger.
func (c *Client) query(key attribute, wanted []attribute) ([]attribute, error) {
	reply, err := c.call(funcQuery, key, wanted)
	if c.Registered || !errors.Is(err, sourceUnknown) && !errors.Is(err, sourceUnauthorized) {
		return reply, err
	}
	// An entity needs a portal, though an initiator listens on none.
	name, addr := string(c.Initiator.Fold()), c.Local.Addr().As16()
	if _, refusal := c.call(funcRegister, text(tagEntity, name), []attribute{
		text(tagEntity, name), number(tagEntityProtocol, protocolISCSI), number(tagPeriod, registrationSeconds),
		{tagPortalAddr, addr[:]}, number(tagPortalPort, uint32(c.Local.Port())),
		text(tagName, name), number(tagNodeType, typeInitiator),
	}); refusal != nil {
		return nil, fmt.Errorf("%w, and registering this host failed: %w", err, refusal)
	}
	c.Registered = true
	return c.call(funcQuery, key, wanted)
}

// call makes one exchange.
func (c *Client) call(function uint16, key attribute, operating []attribute) ([]attribute, error) {
	c.lastID++
	t := transaction{function, c.lastID}
	head := []attribute{text(tagName, string(c.Initiator.Fold())), key, {tag: tagDelimiter}}
	if _, err := c.Conn.Write(t.encode(append(head, operating...))); err != nil {
		return nil, err
	}
	payload, err := t.read(c.Conn)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the server closed the connection")
	}
	if err != nil {
		return nil, err
	}
	if c.Replied != nil {
		c.Replied()
	}
	return parseResponse(payload)
}
