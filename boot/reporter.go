package boot

import (
	"fmt"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/iscsiboot/iscsiboot/internal/progress"
)

// When to say what is still awaited: soon, then less often.
const (
	firstReminder   = 2 * time.Second
	longestReminder = 30 * time.Second
)

// reporter times the stages and keeps the console informed without flooding it.
type reporter struct {
	log   progress.Log
	began time.Time

	mu      sync.Mutex
	stage   string
	entered time.Time
	spent   map[string]time.Duration
	// awaited says what the stage waits for; failure, if any, why it still does.
	awaited func() string
	failure string
	// said holds the lines that retries would otherwise repeat.
	said     map[string]bool
	reminder *time.Timer
	interval time.Duration
}

func newReporter(log progress.Log) *reporter {
	now := time.Now()
	p := &reporter{log: log, began: now, entered: now, stage: stageSettings, interval: firstReminder,
		spent: map[string]time.Duration{}, said: map[string]bool{}}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reminder = time.AfterFunc(p.interval, p.remind)
	return p
}

func (p *reporter) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reminder.Stop()
	p.interval = 0
}

func (p *reporter) remind() {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.interval == 0:
		return
	case p.failure != "":
		p.log.Infof("%s (still trying after %s)", p.failure, progress.Duration(p.elapsed()))
	case p.awaited != nil && time.Since(p.entered) > firstReminder/2:
		p.log.Infof("%s: waiting for %s", p.stage, p.awaited())
	}
	p.interval = min(2*p.interval, longestReminder)
	p.reminder.Reset(p.interval)
}

func (p *reporter) elapsed() time.Duration { return time.Since(p.began) }

// enter starts a stage that waits for something.
func (p *reporter) enter(stage, format string, args ...any) {
	p.enterFunc(stage, func() string { return fmt.Sprintf(format, args...) })
}

func (p *reporter) enterFunc(stage string, awaited func() string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.account()
	p.stage, p.awaited = stage, awaited
	if stage == stageNetwork || stage == stageDisk {
		p.failure = "" // what went wrong before is no longer what holds us up
	}
}

func (p *reporter) account() {
	now := time.Now()
	p.spent[p.stage] += now.Sub(p.entered)
	p.entered = now
}

func (p *reporter) timings() map[string]time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.account()
	return maps.Clone(p.spent)
}

// done reports what the stage found, and how long it took.
func (p *reporter) done(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.say(p.stage+": "+fmt.Sprintf(format, args...), " ("+progress.Duration(time.Since(p.entered))+")")
}

// note reports a fact or a warning once.
func (p *reporter) note(format string, args ...any) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.say(fmt.Sprintf(format, args...), "")
}

// retrying reports a failure that is not the end.
func (p *reporter) retrying(failure error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.failure = failure.Error()
	p.say(p.failure, " (will try again)")
}

func (p *reporter) say(line, suffix string) {
	// A peer that words each refusal anew must not use up memory.
	const maxRemembered = 256
	if p.said[line] {
		return
	}
	if len(p.said) >= maxRemembered {
		clear(p.said)
	}
	p.said[line] = true
	p.log.Infof("%s%s", line, suffix)
}

// count formats "1 portal" and "2 portals".
func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

func listed(items []string) string {
	const most = 16
	return strings.Join(progress.Abridge(items, most), ", ")
}
