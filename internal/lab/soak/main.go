// Command soak throws seeded random faults at a session under a write load, once
// kept by iscsiboot and once by iscsid, and reports how soon I/O resumes. It
// fails on any I/O error or lost write.
package main

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
)

const (
	initiator = "iqn.2026-01.com.example:host"
	target    = "iqn.2026-01.com.example:root"
)

func main() {
	faults := flag.Int("faults", 200, "faults for iscsiboot")
	peerFaults := flag.Int("peer-faults", 40, "how many of the same faults iscsid gets")
	seed := flag.Uint64("seed", 1, "seed of the faults")
	flag.Parse()
	lab.Main(lab.Program("soak", os.Stderr, func(t lab.T) {
		fmt.Printf("Seconds from the end of a fault to the next write on the target; seed %d.\n\n", *seed)
		fmt.Printf("%-10s %-20s %6s %7s %7s\n", "KEEPER", "FAULT", "COUNT", "MEDIAN", "SLOWEST")
		soak(t, "iscsiboot", *faults, *seed, "iscsiboot attach --initiator "+initiator+" --root-path iscsi:192.0.2.1::::"+target)
		// With its defaults, less the two minutes after which it fails I/O.
		soak(t, "iscsid", *peerFaults, *seed, `set -e; mkdir -p /etc/iscsi /run/lock; udhcpc -q
			echo InitiatorName=`+initiator+` >/etc/iscsi/initiatorname.iscsi
			echo node.session.timeo.replacement_timeout = 86400 >/etc/iscsi/iscsid.conf
			iscsid; iscsiadm -m discovery -t st -p 192.0.2.1 --login; until [ -b /dev/sda ]; do sleep 0.1; done`)
	}))
}

// rig is what the faults act on.
type rig struct {
	tgt   *lab.Tgt
	guest *lab.Guest
	rand  *rand.Rand
}

// outage lasts up to two seconds or, one time in ten, long enough for either
// keeper to give up a silent connection.
func (r rig) outage() {
	length := time.Duration(r.rand.Int64N(int64(2 * time.Second)))
	if r.rand.IntN(10) == 0 {
		length += 11 * time.Second
	}
	time.Sleep(length)
}

// fault returns when the target can be reached again.
func (r rig) fault() (name string) {
	switch r.rand.IntN(5) {
	case 0:
		r.guest.SetCarrier(0, false)
		r.outage()
		r.guest.SetCarrier(0, true)
		return "link down"
	case 1:
		r.guest.NIC(0).Cut()
		r.outage()
		r.guest.NIC(0).Restore()
		return "packets dropped"
	case 2:
		// The load flows, so there is a session; the newest is the live one.
		ids := regexp.MustCompile(`Session: (\d+)`).FindAllStringSubmatch(r.tgt.Admin("-m", "conn", "-o", "show", "--tid", "1"), -1)
		r.tgt.Admin("-m", "conn", "-o", "delete", "--tid", "1", "--sid", ids[len(ids)-1][1], "--cid", "0")
		return "connection closed"
	}
	r.tgt.Kill()
	r.outage()
	r.tgt.Start()
	return "target restart"
}

func soak(t lab.T, keeper string, faults int, seed uint64, attach string) {
	if faults == 0 {
		return
	}
	l := lab.New(t)
	server, disk := l.Host("server", "192.0.2.1"), l.Disk(8<<30)
	server.Dnsmasq()
	r := rig{tgt: server.NewTgt(lab.Target{Name: target, LUNs: lab.LUNs{1: disk}}), rand: rand.New(rand.NewPCG(seed, 0))}
	r.tgt.Portals = []string{"192.0.2.1:3260"}
	r.tgt.Start()
	r.guest = l.Shell(lab.Shell{Contents: lab.Writer(t, lab.OpenISCSI())})
	r.guest.Must(attach)
	load := r.guest.Load("/dev/sda", disk, 0)
	resumed := map[string][]float64{}
	for range faults {
		name := r.fault()
		seconds := load.Flows().Seconds()
		resumed[name], resumed["all"] = append(resumed[name], seconds), append(resumed["all"], seconds)
		time.Sleep(time.Duration(r.rand.Int64N(int64(time.Second))))
	}
	writes := load.Verify()
	if errors := r.guest.Run("dmesg | grep 'I/O error'").Stdout; errors != "" {
		t.Fatalf("%s: %s", keeper, errors)
	}
	for _, name := range slices.Sorted(maps.Keys(resumed)) {
		times := slices.Sorted(slices.Values(resumed[name]))
		fmt.Printf("%-10s %-20s %6d %7.2f %7.2f\n", keeper, name, len(times), times[len(times)/2], times[len(times)-1])
	}
	fmt.Printf("%-10s %d writes, none failed or lost; %s\n\n", keeper, writes, footprint(r.guest, keeper))
	r.guest.Kill()
}

// footprint measures the keeper's memory, and its wake-ups once it has been idle for a while.
func footprint(g *lab.Guest, keeper string) string {
	f := strings.Fields(g.Must(`sum() { for p in $(pidof ` + keeper + `); do cat /proc/$p/$1; done | awk "/$2/"'{n += $2} END {print n}'; }
		sleep 10; a=$(sum 'task/*/status' ^voluntary); sleep 30; echo $(sum status VmHWM) $(($(sum 'task/*/status' ^voluntary) - a))`))
	return fmt.Sprintf("at most %s KiB resident; %s wake-ups in 30 idle seconds", f[0], f[1])
}
