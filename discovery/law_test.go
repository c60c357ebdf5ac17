package discovery

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"

	"github.com/iscsiboot/iscsiboot/rootpath"
)

// The values are few, so that answers often differ in one field alone.
func TestAnyAnswersGiveOneOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	for range 1000 {
		offers := make([]offer, 1+random.IntN(12))
		for i := range offers {
			portal, _ := rootpath.ParsePortal(pick("192.0.2.9", "192.0.2.10", "[2001:db8::1]", "san", "SAN") + pick("", ":3261"))
			agent := netip.MustParseAddr(fmt.Sprint("192.0.2.", 1+random.IntN(2)))
			offers[i] = *newOffer(portal, rootpath.Name(iqn+pick("a", "A", "b")), pick("slp", "isns"), agent)
			offers[i].class, offers[i].Alias = random.IntN(3), pick("", "one", "two")
			offers[i].PortalGroup = []*uint16{nil, new(uint16(1)), new(uint16(2))}[random.IntN(3)]
		}
		order := func() (candidates []Candidate) {
			var arrived []*offer
			for _, i := range random.Perm(len(offers)) {
				arrived = append(arrived, new(offers[i]))
			}
			for _, o := range rank(arrived) {
				candidates = append(candidates, o.Candidate)
			}
			return candidates
		}
		if first, second := order(), order(); !reflect.DeepEqual(first, second) {
			t.Fatalf("the same answers gave\n%+v\nand\n%+v", first, second)
		}
	}
}
