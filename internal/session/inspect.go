package session

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/iscsi"
	"github.com/iscsiboot/iscsiboot/internal/iscsi/scsi"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/session/login"
	"github.com/iscsiboot/iscsiboot/internal/session/samedisk"
	"github.com/iscsiboot/iscsiboot/internal/stage"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// Inspection is what a session in user space saw.
type Inspection struct {
	Session iscsi.Session
	// Address is where the connection went.
	Address rootpath.Portal
	Units   []scsi.Unit
	// Boot is the disk that the root path names, if any.
	Boot *scsi.Unit
	// PathMTU is the largest packet that was seen to pass, or 0 if no ping is answered.
	PathMTU int
}

// Inspect does what an attach would, but in user space: it logs in, lists the
// logical units and logs out. If only the choice of disk failed, it returns both.
// Otherwise look may read the disks before that.
func Inspect(ctx context.Context, cfg *Config, targets login.Targets, look func(*Inspection, scsi.Reader)) (seen *Inspection, err error) {
	err = cfg.Login.EachTarget(ctx, targets, func(req login.Request, portals []login.Candidate) error {
		return untilServed(portals, func(portals []login.Candidate) (login.Candidate, error) {
			cfg.Report.Enter(stage.Login, "%s", login.Describe(portals))
			c, err := stage.Race(ctx, len(portals), func(ctx context.Context, i int) (login.Conn, error) {
				return cfg.Login.Login(ctx, req, portals[i], login.RandomISID)
			}, func(c login.Conn) { _ = c.Close() })
			if err != nil {
				return login.Candidate{}, err
			}
			here, err := cfg.inspect(ctx, c, len(portals) > 1, look)
			if here != nil && (err == nil || seen == nil) {
				seen = here
			}
			return c.Candidate, err
		})
	})
	return seen, err
}

// inspect ends the session. choice says that there are other portals.
func (cfg *Config) inspect(ctx context.Context, c login.Conn, choice bool, look func(*Inspection, scsi.Reader)) (*Inspection, error) {
	cfg.Login.LoggedIn(c)
	s := c.Session
	client := iscsi.NewClient(c.Conn, s)
	defer cfg.Login.Logout(ctx, client)

	cfg.Report.Enter(stage.Disk, "the LUNs of %s", s.Target)
	mtu, err := cfg.testMTU(ctx, c, client)
	if err != nil {
		return nil, &stage.Error{Stage: stage.Disk, ExitCode: stage.ExitLogin, Err: err, Final: true}
	}
	units, err := scsi.Units(ctx, client)
	if err != nil {
		return nil, login.DiskFailure(c.Session.Initiator, c.Candidate, err)
	}
	chosen, err := cfg.pickDisk(c.Candidate, units)
	if err == nil {
		disks := slices.DeleteFunc(slices.Clone(units), func(u scsi.Unit) bool { return !u.Type.IsDisk() || chosen != nil && u.LUN != chosen.LUN })
		err = cfg.requireService(c, len(disks), choice, func(i int) (samedisk.Disk, error) { return samedisk.Try(ctx, client, disks[i]) })
	}
	if chosen != nil && err == nil {
		cfg.Report.Done("%s; a boot would use LUN %s", progress.Count(len(units), "LUN"), nameLUN(chosen.LUN))
	} else if err == nil {
		cfg.Report.Done("%s", progress.Count(len(units), "LUN"))
	}
	seen := &Inspection{s, c.Address(), units, chosen, mtu}
	if err == nil {
		look(seen, client)
	}
	return seen, err
}

// testMTU finds a way that loses full packets, which a login is too small to notice. Where ICMP
// tells nothing, iSCSI's own ping does, but cannot say what size would pass.
func (cfg *Config) testMTU(ctx context.Context, c login.Conn, client *iscsi.Client) (int, error) {
	const patience = 5 * time.Second
	if mtu, err := cfg.Login.Network.PathMTU(ctx, c.Socket); mtu != 0 {
		return mtu, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	// Any other trouble is for the commands that follow to name.
	if client.Ping(ctx, 0) == nil && errors.Is(client.Ping(ctx, int(min(c.Session.Params.MaxXmitDataSegmentLength, 8192))), iscsi.ErrSilent) {
		return 0, cause.Errorf(cause.MTU, "%v answers small packets, but not full ones; give the host, the switches and the server the same MTU", c.Session.Portal)
	}
	return 0, nil
}
