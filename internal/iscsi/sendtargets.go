package iscsi

import (
	"context"
	"fmt"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

const (
	// maxTargetsText holds some 20,000 targets with two portals each.
	maxTargetsText = 4 << 20
	// maxPortals limits the portals kept for one target.
	maxPortals = 64
)

// Target is one record of a SendTargets response.
type Target struct {
	Name rootpath.Name
	// Portals may be empty: the target is then at the portal that was asked.
	Portals []rootpath.Portal
}

// SendTargets lists the targets of a discovery session (RFC 7143 appendix C).
func (c *Client) SendTargets(ctx context.Context) ([]Target, error) {
	c.taskTag++
	request := newPDU(opTextRequest, flagFinal, text{{"SendTargets", "All"}}.encode())
	request.put(offTransferTag, reservedTag)
	var data []byte
	for range maxResponsePDUs {
		if err := c.send(ctx, request); err != nil {
			return nil, err
		}
		response, err := c.receive(ctx)
		if err != nil {
			return nil, err
		}
		if response.Opcode() != opTextResponse {
			return nil, fmt.Errorf("the target answered SendTargets with opcode 0x%02x", byte(response.Opcode()))
		}
		if data = append(data, response.Data...); len(data) > maxTargetsText {
			break
		}
		if response.has(flagFinal) {
			return parseTargets(data)
		}
		// An empty request with the target's tag asks for the rest.
		request = newPDU(opTextRequest, flagFinal, nil)
		copy(request.Header[offLUN:offCmdSN], response.Header[offLUN:])
	}
	return nil, fmt.Errorf("%w: its list of targets is longer than %d bytes or %d PDUs", errIncompatible, maxTargetsText, maxResponsePDUs)
}

// parseTargets passes over an address that cannot be read, since another may
// do. A name that cannot be read is an error: dropping it could make another
// target look like the only one.
func parseTargets(data []byte) ([]Target, error) {
	pairs, err := parseText(data)
	if err != nil {
		return nil, err
	}
	var targets []Target
	for _, p := range pairs {
		switch {
		case p.key == "TargetName":
			name, err := rootpath.ParseName(p.value)
			if err != nil {
				return nil, fmt.Errorf("TargetName=%.80q: %w", p.value, err)
			}
			targets = append(targets, Target{Name: name})
		case p.key == "TargetAddress" && len(targets) > 0:
			t := &targets[len(targets)-1]
			if portal, err := parseTargetAddress(p.value); err == nil && len(t.Portals) < maxPortals {
				t.Portals = append(t.Portals, portal)
			}
		}
	}
	return targets, nil
}
