package iscsi

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Values of HeaderDigest and DataDigest.
const (
	digestNone   = "None"
	digestCRC32C = "CRC32C"
)

// The range of the segment and burst lengths (RFC 7143 section 13.12).
const (
	MinLength = 512
	MaxLength = 1<<24 - 1
)

// defaultSegment limits data segments during login, and afterwards for an end
// that declares no limit.
const defaultSegment = 8192

// Offer is what the initiator would like the session to be.
type Offer struct {
	// The digests are comma-separated lists, in order of preference.
	HeaderDigest, DataDigest         string
	InitialR2T, ImmediateData        bool
	MaxBurstLength, FirstBurstLength uint32
	MaxRecvDataSegmentLength         uint32
	DefaultTime2Wait                 uint32
}

// DefaultOffer has open-iscsi's lengths, so that a session keeps its speed when
// iscsid adopts it, and accepts digests from a target that insists.
func DefaultOffer() Offer {
	return Offer{
		HeaderDigest: digestNone + "," + digestCRC32C, DataDigest: digestNone + "," + digestCRC32C,
		ImmediateData:  true,
		MaxBurstLength: 16776192, FirstBurstLength: 262144, MaxRecvDataSegmentLength: 262144,
	}
}

// Params are the outcome of the negotiation (RFC 7143 section 13).
type Params struct {
	HeaderDigest     bool
	DataDigest       bool
	InitialR2T       bool
	ImmediateData    bool
	MaxBurstLength   uint32
	FirstBurstLength uint32
	// MaxRecvDataSegmentLength is our limit, and MaxXmit the target's.
	MaxRecvDataSegmentLength uint32
	MaxXmitDataSegmentLength uint32
	DefaultTime2Wait         uint32
}

// Keys spells the parameters as the RFC does.
func (p Params) Keys() map[string]string {
	digest := map[bool]string{false: digestNone, true: digestCRC32C}
	return map[string]string{
		"HeaderDigest":             digest[p.HeaderDigest],
		"DataDigest":               digest[p.DataDigest],
		"InitialR2T":               yesNo(p.InitialR2T),
		"ImmediateData":            yesNo(p.ImmediateData),
		"MaxBurstLength":           decimal(p.MaxBurstLength),
		"FirstBurstLength":         decimal(p.FirstBurstLength),
		"MaxRecvDataSegmentLength": decimal(p.MaxRecvDataSegmentLength),
		"MaxXmitDataSegmentLength": decimal(p.MaxXmitDataSegmentLength),
		"DefaultTime2Wait":         decimal(p.DefaultTime2Wait),
	}
}

// key is one operational key.
type key struct {
	name string
	ours string
	// standard is the value in force when the target gives none.
	standard string
	// settle combines the target's value with ours, stores the result and
	// returns it.
	settle func(theirs string) (string, error)
	// passive keys are answered but never offered.
	passive bool

	offered, settled bool
}

// negotiation follows RFC 7143 section 6.2, in which either end may propose.
type negotiation struct {
	params Params
	keys   []*key
}

func newNegotiation(o Offer, discovery bool) *negotiation {
	n := &negotiation{params: Params{
		MaxRecvDataSegmentLength: o.MaxRecvDataSegmentLength,
		MaxXmitDataSegmentLength: defaultSegment,
	}}
	p := &n.params
	lower := func(a, b uint32) uint32 { return min(a, b) }
	higher := func(a, b uint32) uint32 { return max(a, b) }
	n.keys = []*key{
		digestKey("HeaderDigest", o.HeaderDigest, &p.HeaderDigest),
		digestKey("DataDigest", o.DataDigest, &p.DataDigest),
		numberKey("DefaultTime2Wait", o.DefaultTime2Wait, 2, 0, higher, &p.DefaultTime2Wait),
		numberKey("DefaultTime2Retain", 0, 20, 0, lower, new(uint32)),
		numberKey("ErrorRecoveryLevel", 0, 0, 0, lower, new(uint32)),
	}
	// Defaults are sent too: iPXE found that OpenSolaris, QNAP and LIO need
	// some of them spelled out.
	for _, k := range []*key{
		booleanKey("InitialR2T", o.InitialR2T, true, &p.InitialR2T),
		booleanKey("ImmediateData", o.ImmediateData, false, &p.ImmediateData),
		numberKey("MaxBurstLength", o.MaxBurstLength, 262144, MinLength, lower, &p.MaxBurstLength),
		numberKey("FirstBurstLength", min(o.FirstBurstLength, o.MaxBurstLength), 65536, MinLength, lower, &p.FirstBurstLength),
		numberKey("MaxOutstandingR2T", 1, 1, 1, lower, new(uint32)),
		numberKey("MaxConnections", 1, 1, 1, lower, new(uint32)),
		booleanKey("DataPDUInOrder", true, true, new(bool)),
		booleanKey("DataSequenceInOrder", true, true, new(bool)),
	} {
		k.passive = discovery
		n.keys = append(n.keys, k)
	}
	// RFC 7143 section 13.25 retires markers, but older targets propose them.
	for _, p := range (text{{"IFMarker", "No"}, {"OFMarker", "No"}, {"IFMarkInt", rejected}, {"OFMarkInt", rejected}}) {
		n.keys = append(n.keys, &key{name: p.key, passive: true, settle: func(string) (string, error) { return p.value, nil }})
	}
	return n
}

func digestKey(name, ours string, on *bool) *key {
	return &key{name: name, ours: ours, standard: digestNone, settle: func(theirs string) (string, error) {
		for choice := range strings.SplitSeq(theirs, ",") {
			if slices.Contains(strings.Split(ours, ","), choice) {
				*on = choice == digestCRC32C
				return choice, nil
			}
		}
		return "", fmt.Errorf("%w: we accept only %s; see rd.iscsi.param", errIncompatible, ours)
	}}
}

// booleanKey makes a key whose result is dominant if either end says so: Yes
// for the RFC's OR keys, No for its AND keys. All here default to Yes.
func booleanKey(name string, ours, dominant bool, result *bool) *key {
	return &key{name: name, ours: yesNo(ours), standard: "Yes", settle: func(theirs string) (string, error) {
		if theirs != "Yes" && theirs != "No" {
			return "", fmt.Errorf("%w: neither Yes nor No", errIncompatible)
		}
		*result = ours
		if theirs == yesNo(dominant) {
			*result = dominant
		}
		return yesNo(*result), nil
	}}
}

func numberKey(name string, ours, standard, least uint32, choose func(a, b uint32) uint32, result *uint32) *key {
	return &key{name: name, ours: decimal(ours), standard: decimal(standard), settle: func(theirs string) (string, error) {
		n, err := parseNumber(theirs)
		if err != nil || n < least {
			return "", fmt.Errorf("%w: not a number of at least %d", errIncompatible, least)
		}
		*result = choose(ours, n)
		return decimal(*result), nil
	}}
}

func yesNo(b bool) string {
	if b {
		return "Yes"
	}
	return "No"
}

func decimal(n uint32) string { return strconv.FormatUint(uint64(n), 10) }

// offer returns our proposals for all that the target has not raised itself.
func (n *negotiation) offer() text {
	var t text
	for _, k := range n.keys {
		if !k.passive && !k.settled {
			k.offered = true
			t = append(t, pair{k.name, k.ours})
		}
	}
	return append(t, pair{"MaxRecvDataSegmentLength", decimal(n.params.MaxRecvDataSegmentLength)})
}

// receive takes a pair from the target and returns the answer that it needs,
// if any.
func (n *negotiation) receive(p pair) (text, error) {
	if isRefusal(p.value) {
		return nil, nil
	}
	if p.key == "MaxRecvDataSegmentLength" {
		limit, err := parseNumber(p.value)
		if err != nil || limit < MinLength {
			return nil, fmt.Errorf("%s=%.40s: %w: not a number of at least %d", p.key, p.value, errIncompatible, MinLength)
		}
		n.params.MaxXmitDataSegmentLength = min(limit, MaxLength)
		return nil, nil
	}
	i := slices.IndexFunc(n.keys, func(k *key) bool { return k.name == p.key })
	if i < 0 {
		return text{{p.key, notUnderstood}}, nil
	}
	k := n.keys[i]
	result, err := k.settle(p.value)
	if err != nil {
		return nil, fmt.Errorf("%s=%.40s: %w", p.key, p.value, err)
	}
	proposed := !k.offered && !k.settled
	k.settled = true
	if proposed {
		return text{{k.name, result}}, nil
	}
	return nil, nil
}

// finish gives the keys that the target refused or ignored their defaults.
func (n *negotiation) finish() (Params, error) {
	for _, k := range n.keys {
		if !k.settled {
			if _, err := k.settle(k.standard); err != nil {
				return Params{}, fmt.Errorf("%s=%s: %w", k.name, k.standard, err)
			}
		}
	}
	// RFC 7143 section 13.14; the kernel refuses to start otherwise.
	n.params.FirstBurstLength = min(n.params.FirstBurstLength, n.params.MaxBurstLength)
	return n.params, nil
}
