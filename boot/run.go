package boot

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/iscsiboot/iscsiboot/dhcp"
	"github.com/iscsiboot/iscsiboot/internal/backoff"
	"github.com/iscsiboot/iscsiboot/internal/ipsec"
	"github.com/iscsiboot/iscsiboot/internal/policy"
	"github.com/iscsiboot/iscsiboot/internal/progress"
	"github.com/iscsiboot/iscsiboot/internal/settings"
	"github.com/iscsiboot/iscsiboot/internal/uplink"
)

// Our own timers; no specification sets them.
const (
	firstRetry   = 100 * time.Millisecond
	longestRetry = 3 * time.Second
)

// run is one pass through the pipeline, with its retries.
type run struct {
	settings *settings.Settings
	log      progress.Log
	report   *reporter
	guard    *policy.Guard
	// dhcpKey is nil unless one is set. All clients share its replay counters.
	dhcpKey *dhcp.Key
	cancel  context.CancelFunc
	// initramfs says that the host is booting.
	initramfs bool
	// ipsec is nil unless it is configured. keepIPsec says that a session needs it.
	ipsec     *ipsec.Host
	keepIPsec bool

	// uplinks is nil while the network stage has not run, or is not needed.
	uplinks *uplink.Set
	// pastUplinks stand in for them in a supervisor that has taken over.
	pastUplinks []uplink.Uplink
	// networkChanged is closed when the view that this try began with is stale.
	networkChanged <-chan struct{}
	// lagsUntil is how long a lease that this try lacks may still arrive.
	lagsUntil time.Time
	// silences counts logins that went unanswered.
	silences atomic.Int32
}

// start reads the settings. The context that it returns ends at the timeout.
func start(ctx context.Context, cfg Config) (*run, context.Context, error) {
	s, err := settings.Load(settings.Sources{Boot: cfg.Initramfs, Flags: cfg.Settings, Cmdline: cfg.Cmdline, File: cfg.ConfigFile})
	if err == nil {
		err = s.ReadFirmware(ctx)
	}
	r := &run{settings: s, log: withVerbosity(cfg.Log, s.Verbose), initramfs: cfg.Initramfs}
	for _, warning := range s.Warnings {
		r.log.Infof("warning: %s", warning)
	}
	if err != nil {
		return nil, nil, final(stageSettings, exitSettings, "%w", err)
	}
	if err := checkFirmware(s, cfg); err != nil {
		return nil, nil, err
	}
	if err := r.startIPsec(nil); err != nil {
		return nil, nil, err
	}
	if s.Timeout > 0 {
		ctx, r.cancel = context.WithTimeout(ctx, s.Timeout)
	} else {
		ctx, r.cancel = context.WithCancel(ctx)
	}
	r.report = newReporter(r.log)
	r.applyPolicy()
	return r, ctx, nil
}

func (r *run) applyPolicy() {
	s := r.settings
	r.guard = policy.New(s.Rules(), r.log)
	if s.Policy.DHCPKey != "" {
		r.dhcpKey = &dhcp.Key{ID: s.Policy.DHCPKeyID, Secret: s.Policy.DHCPKey}
	}
}

func withVerbosity(log progress.Log, verbose bool) progress.Log {
	if !verbose || log == nil {
		return log
	}
	return func(_ bool, line string) { log(false, line) }
}

// quietly returns a run for work in the background, whose progress is detail.
func (r *run) quietly() *run {
	log := func(_ bool, line string) { r.log.Debugf("%s", line) }
	quiet := &run{settings: r.settings, log: log, report: newReporter(log), guard: r.guard, dhcpKey: r.dhcpKey, ipsec: r.ipsec, uplinks: r.uplinks, pastUplinks: r.pastUplinks}
	quiet.report.close()
	return quiet
}

func (r *run) close() {
	r.cancel()
	r.report.close()
	r.stopIPsec()
	if r.uplinks != nil {
		r.uplinks.Close()
	}
}

// retry resolves and calls use, until that works, cannot work, or time is up.
// Each try resolves afresh, so that a mended server is noticed.
func (r *run) retry(ctx context.Context, resolve func(context.Context) (*Resolution, error),
	use func(context.Context, *Resolution) error,
) (*Resolution, error) {
	delay := backoff.Backoff{First: firstRetry, Max: longestRetry}
	var last *Error
	for {
		began := time.Now()
		resolution, err := resolve(ctx)
		if err == nil {
			err = use(ctx, resolution)
		}
		if err == nil {
			resolution.Timings = r.report.timings()
			return resolution, nil
		}
		failure := asError(err)
		if ctx.Err() != nil {
			// A try that was cut short knows less than the last whole one.
			if last != nil && (last.Stage == failure.Stage || time.Since(began) < time.Second) {
				failure = last
			}
			return nil, r.giveUp(ctx, failure)
		}
		if failure.final && !r.lateOptions(ctx) {
			return nil, failure
		}
		if closed(r.networkChanged) {
			r.log.Debugf("network: changed; starting over")
			continue
		}
		last = failure
		r.report.retrying(failure)
		if r.uplinks != nil {
			r.uplinks.Refresh()
		}
		if delay.Wait(ctx, r.networkChanged) != nil {
			return nil, r.giveUp(ctx, failure)
		}
	}
}

// giveUp adds to failure why the run ended.
func (r *run) giveUp(ctx context.Context, failure *Error) *Error {
	if errors.Is(ctx.Err(), context.Canceled) {
		return final(failure.Stage, exitOther, "interrupted: %w", ctx.Err())
	}
	if refusal := r.guard.LastRefusal(); refusal != nil && (failure.ExitCode == exitNetwork || failure.ExitCode == exitNoTarget) {
		failure = passing(failure.Stage, exitAuth, "no allowed answer came; the last was %w", refusal)
	}
	return final(failure.Stage, failure.ExitCode, "%w (gave up after %s)", failure.Err, progress.Duration(r.report.elapsed()))
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// untilNetworkChanges returns a context for a wait that a new interface or
// lease may make pointless.
func (r *run) untilNetworkChanges(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func(changed <-chan struct{}) {
		select {
		case <-changed:
			cancel()
		case <-ctx.Done():
		}
	}(r.networkChanged)
	return ctx, cancel
}
