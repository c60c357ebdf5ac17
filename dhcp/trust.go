package dhcp

import "net/netip"

// Trust decides which replies count. One that does not is passed over as if it
// had never come, so that it cannot keep a client from the right server. The
// zero Trust accepts every reply.
type Trust struct {
	// Key, if set, signs requests, and no reply counts unless it is signed too.
	// That rules out BOOTP and DHCPv6.
	Key *Key
	// Check, if set, sees each reply before anything in it is used, and rejects
	// it with an error. It is then also the one to tell the user.
	Check func(Reply) error
}

// Reply is what [Trust.Check] has to go by.
type Reply struct {
	// Sender is the packet's source address: the server's or a relay's, and
	// link-local in DHCPv6. Server is option 54 or, without that, Sender.
	Sender, Server netip.Addr
	// RootPath is as in a Lease, and may hold CHAP secrets.
	RootPath string `json:"-"`
	// Fault says why the reply fails authentication by [Trust.Key]. Such a reply
	// is rejected whatever Check returns.
	Fault error
}

// admits is the one gate for the replies of every exchange.
func (c *call) admits(r Reply) bool {
	err := r.Fault
	if c.Trust.Check != nil {
		if refusal := c.Trust.Check(r); refusal != nil {
			err = refusal
		}
	} else if err != nil && !c.warned {
		c.warned = true
		c.log.Infof("%v", err)
	}
	if err == nil {
		return true
	}
	c.log.Debugf("passed over: %v", err)
	c.setback = "a reply from " + r.Sender.String() + " was passed over"
	if c.held != nil && r.Fault == nil && r.Server == c.held.Server {
		c.heldRejected = true
	}
	return false
}
