package test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/lab"
	"github.com/iscsiboot/iscsiboot/internal/slp"
)

const (
	spareHost  = "iqn.2026-01.com.example:spare"
	spareDisk  = "iqn.2026-01.com.example:spare-root"
	slpdSecret = "not-for-the-wire"
)

// advertised asks the agent at 192.0.2.1, and returns its URLs without the scheme.
func advertised(t *testing.T, h *lab.Host, predicate string) (urls []string) {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	request, err := slp.Message{Header: slp.Header{XID: 1, Language: slp.Language}, Body: &slp.SrvRqst{
		Type: slp.TypeTarget, Scopes: []string{slp.DefaultScope}, Predicate: predicate,
	}}.Encode()
	check(err)
	var conn net.Conn
	h.Do(func() { conn, err = net.Dial("tcp", "192.0.2.1:427") })
	check(err)
	defer conn.Close()
	check(conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = conn.Write(request)
	check(err)
	frame, err := slp.ReadFrame(conn, 1<<20)
	check(err)
	reply, err := slp.Decode(frame)
	check(err)
	for _, entry := range reply.Body.(*slp.SrvRply).Entries {
		urls = append(urls, strings.TrimPrefix(entry.URL, slp.TypeTarget+"://"))
	}
	return urls
}

// awaitAdvertised asks until the answer is want. The daemon's log is no guide,
// since it may take up a series of changes in any number of steps.
func awaitAdvertised(t *testing.T, h *lab.Host, predicate string, want ...string) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(200 * time.Millisecond) {
		if got := advertised(t, h, predicate); slices.Equal(got, want) {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("%s finds %q, want %q", predicate, got, want)
		}
	}
}

// identitiesIn returns the two endings that a URL has in the output of --check.
func identitiesIn(t *testing.T, listing, url string) (endings []string) {
	t.Helper()
	for _, rest := range strings.Split(listing, url)[1:] {
		ending, _, _ := strings.Cut(rest, ",")
		endings = append(endings, ending)
	}
	if len(endings) != 2 || endings[0] == endings[1] {
		t.Fatalf("%s has not two identities in:\n%s", url, listing)
	}
	return endings
}

func TestSLPDFollowsTgt(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	server, h := l.Host("server", "192.0.2.1"), l.Host("host", "192.0.2.2")
	server.Dnsmasq()
	command := []string{lab.Binary(t, "iscsiboot-slpd"), "--from", "tgt", "--tgt-control-port", "1", "--boot", "acl"}
	slpd := server.Start(command...)
	slpd.WaitLog("tgtd must be running")
	slpd.WaitLog("serving 0 registrations")

	disk := func() lab.LUNs { return lab.LUNs{1: l.Disk(1 << 20)} }
	tgt := server.NewTgt(lab.Target{Name: dataName, LUNs: disk()}, lab.Target{Name: rootName, LUNs: disk()}, lab.Target{Name: "iqn.2026-01.com.example:empty"})
	acl := func(op, tid, kind, value string) {
		tgt.Configure("--mode", "target", "--op", op, "--tid", tid, "--initiator-"+kind, value)
	}
	acl("bind", "2", "name", hostName)
	tgt.Start()
	const data, root, spare = "192.0.2.1:3260/" + dataName, "192.0.2.1:3260/" + rootName, "192.0.2.1:3260/" + spareDisk
	awaitAdvertised(t, h, "", data, root)
	awaitAdvertised(t, h, "(boot-list=*)", root)
	expectCandidates(t, agent(t, h, "check", "--json", "--initiator", hostName), candidate{"192.0.2.1", 3260, 0, rootName, "slp"})

	tid := tgt.Add(lab.Target{Name: spareDisk, LUNs: disk()})
	acl("unbind", tid, "address", "ALL")
	acl("bind", tid, "name", spareHost)
	awaitAdvertised(t, h, "(boot-list="+spareHost+")", spare)
	acl("bind", tid, "address", "198.51.100.0/25")
	// Either entry is enough for tgt, so they are two identities.
	login := []string{"check", "--timeout", "20", "--root-path", "iscsi:192.0.2.1::::" + spareDisk, "--initiator"}
	expect(t, agent(t, h, append(login, spareHost)...), 0)
	for user, direction := range map[string][]string{"spare": nil, "server": {"--outgoing"}} {
		tgt.Admin("--mode", "account", "--op", "new", "--user", user, "--password", slpdSecret)
		tgt.Admin(append([]string{"--mode", "account", "--op", "bind", "--tid", tid, "--user", user}, direction...)...)
	}
	listing := server.Must(append(command, "--check")...)
	contains(t, listing, "://[::]:3260/"+spareDisk, "auth-name="+spareHost+"\nauth-addr=any\nauth-cred=chap/spare\nboot-list="+spareHost+"\n",
		"auth-name=any\nauth-addr=198.51.100.0/25\nauth-cred=chap/spare\n\n")
	ids := identitiesIn(t, listing, "0.0.0.0:3260/"+spareDisk)
	byName, byAddress := spare+ids[0], spare+ids[1]
	awaitAdvertised(t, h, "(&(boot-list="+spareHost+")(auth-cred=chap/spare))", byName)
	awaitAdvertised(t, h, "(auth-addr=198.51.100.2)", byAddress)
	awaitAdvertised(t, h, "(|(auth-addr=198.51.100.200)(auth-cred=chap/server))")
	if strings.Contains(listing+slpd.Log(), slpdSecret) {
		t.Errorf("a secret in:\n%s%s", listing, slpd.Log())
	}

	// The target is still open to all, but nobody's boot disk.
	acl("unbind", "2", "name", hostName)
	awaitAdvertised(t, h, "(boot-list=*)", byName)
	expect(t, agent(t, h, "resolve", "--timeout", "3", "--initiator", hostName), 4)

	tgt.Kill()
	slpd.WaitLog("still serving what it exported before")
	awaitAdvertised(t, h, "", data, root, byName, byAddress)
}

func TestSLPDFollowsLIO(t *testing.T) {
	t.Parallel()
	l := lab.New(t)
	h := l.Host("host", "192.0.2.2")
	l.Host("router", "192.0.2.254").Dnsmasq()
	lio := l.LIO("192.0.2.1", lab.Contents{Copy: map[string]string{"/usr/bin/iscsiboot-slpd": lab.Binary(t, "iscsiboot-slpd")}})
	rootGroup, _ := lio.Add(rootName, 1, hostName)
	dataGroup, _ := lio.Add(dataName, 1)
	lio.Must("echo 1 >" + dataGroup + "/attrib/generate_node_acls")
	const command = "iscsiboot-slpd --from lio --boot acl"
	lio.Must(command + " >/dev/console 2>&1 &")
	lio.WaitConsole("serving 2 registrations")
	const data, root = "192.0.2.1:3260/" + dataName, "192.0.2.1:3260/" + rootName
	awaitAdvertised(t, h, "(auth-name=any)", data)
	awaitAdvertised(t, h, "(boot-list=*)", root)
	expectCandidates(t, agent(t, h, "check", "--json", "--initiator", hostName), candidate{"192.0.2.1", 3260, 0, rootName, "slp"})

	// A new target at a wildcard portal, where each host has a CHAP user of its own.
	const third = "iqn.2026-01.com.example:third"
	group, _ := lio.Add(spareDisk, 1, spareHost, third)
	script := "set -e; cd " + group + "; rmdir np/*; mkdir 'np/[::0]:3261'; printf 'Spare (disk)' >param/TargetAlias"
	for user, name := range map[string]string{"one": spareHost, "two": third} {
		script += fmt.Sprintf("; printf %s >acls/%s/auth/userid; printf %s >acls/%[2]s/auth/password", user, name, slpdSecret)
	}
	lio.Must(script + "; echo 1 >attrib/authentication")
	listing := lio.Must(command + " --check")
	contains(t, listing, "portal-group=1\ntransports=tcp\nalias=Spare \\28disk\\29\nauth-name="+spareHost+"\nauth-addr=any\nauth-cred=chap/one\nboot-list="+spareHost+"\n")
	if strings.Contains(listing, slpdSecret) {
		t.Errorf("a secret in:\n%s", listing)
	}
	ids := identitiesIn(t, listing, "0.0.0.0:3261/"+spareDisk)
	awaitAdvertised(t, h, "(&(auth-name="+spareHost+")(auth-cred=chap/one))", "192.0.2.1:3261/"+spareDisk+ids[0])
	awaitAdvertised(t, h, "(&(auth-name="+spareHost+")(auth-cred=chap/two))")
	expectCandidates(t, agent(t, h, "check", "--json", "--initiator", spareHost, "--cmdline", "rd.iscsi.username=one rd.iscsi.password="+slpdSecret),
		candidate{"192.0.2.1", 3261, 0, spareDisk, "slp"})

	lio.Must("set -e; cd " + rootGroup + "/acls/" + hostName + "; rm lun_0/lun; rmdir lun_0; cd ..; rmdir " + hostName + "; echo 0 >" + group + "/enable")
	awaitAdvertised(t, h, "", data)
	expect(t, agent(t, h, "resolve", "--timeout", "3", "--initiator", hostName), 4)
}
