package discovery

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/ua"
	"github.com/iscsiboot/iscsiboot/internal/stage/cause"
)

// Attributes of RFC 4018 section 5.2 that describe a target.
const (
	attrPortalGroup = "portal-group"
	attrAlias       = "alias"
)

func slpConfig(cfg *Config, timing ua.Timing) *ua.Config {
	return &ua.Config{
		Interfaces:  cfg.Interfaces,
		Agents:      cfg.SLP.Agents,
		Scopes:      cfg.SLP.Scopes,
		AnyScope:    cfg.SLP.AnyScope,
		NoMulticast: cfg.SLP.NoMulticast,
		Believe:     cfg.Believe,
		Resolver:    cfg.Resolver,
		Timing:      timing,
		Log:         cfg.Log,
	}
}

// findSLP stops waiting for silent agents once rival is closed.
func (r *round) findSLP(ctx context.Context, rival <-chan struct{}) ([]*offer, error) {
	filters := slpFilters(r.Query)
	answers, err := ua.Search(ctx, r.userAgent, &ua.Request{
		Type:    slp.TypeTarget,
		Filters: filters,
		Rival:   rival,
		Check: func(url string, agent netip.Addr) error {
			_, err := r.slpOffer(url, agent)
			if err == nil {
				r.hasTarget.Store(true)
			}
			return err
		},
	})
	if err != nil {
		return nil, explainSLP(r.Query, err)
	}
	offers := make([]*offer, 0, len(answers))
	for _, answer := range answers {
		o, err := r.slpOffer(answer.URL, answer.Agent.Addr())
		if err != nil {
			continue
		}
		o.Fallback = filters[answer.Filter].Fallback
		o.AnyHost = o.Fallback && answer.Filter != ownAccess
		if o.class, o.answer = answer.Filter, answer; r.Target != "" {
			o.class = -o.class // the narrower question is the second
		}
		offers = append(offers, o)
	}
	if len(offers) == 0 {
		return nil, errNotAccepted // Accept has changed its mind
	}
	return offers, nil
}

// ownAccess is the place among the filters of the one for targets whose access list names this host.
const ownAccess = 2

// slpFilters returns the queries of RFC 4018 section 5.2.
func slpFilters(q Query) []ua.Filter {
	me := string(q.Initiator.Fold())
	bootsMe := slp.Equals(slp.AttrBootList, me)
	if q.Target != "" {
		named := slp.Equals(slp.AttrName, string(q.Target.Fold()))
		if me == "" {
			return []ua.Filter{{Predicate: named}}
		}
		return []ua.Filter{{Predicate: named}, {Predicate: slp.And(named, bootsMe)}}
	}
	// The template gives "iscsi" for every host, yet says that the list
	// works like auth-name, where the word is "any".
	bootsAll := slp.Or(slp.Equals(slp.AttrBootList, "iscsi"), slp.Equals(slp.AttrBootList, "any"))
	filters := []ua.Filter{{Predicate: bootsMe}, {Predicate: bootsAll, Fallback: true}}
	if q.Access == nil {
		return filters
	}
	// Queries 4 and 6, which as printed match nothing. Targets that name this
	// host are asked for apart, to put them before those open to all.
	var addrs, creds []string
	for _, addr := range q.Access.Addrs {
		addrs = append(addrs, addr.WithZone("").String())
	}
	if q.Access.CHAPUser != "" {
		creds = []string{"chap/" + q.Access.CHAPUser}
	}
	rest := admits("auth-addr", addrs) + admits("auth-cred", creds)
	return append(filters,
		ua.Filter{Predicate: slp.And(slp.Equals("auth-name", me), rest), Fallback: true},
		ua.Filter{Predicate: slp.And(slp.Equals("auth-name", "any"), rest), Fallback: true})
}

// admits matches where tag has one of values or "any", or sets no condition.
func admits(tag string, values []string) string {
	terms := ""
	for _, value := range values {
		terms += slp.Equals(tag, value)
	}
	return slp.Or(terms, slp.Equals(tag, "any"), "(!("+tag+"=*))")
}

var errNotAccepted = errors.New("not allowed")

func (r *round) slpOffer(url string, agent netip.Addr) (*offer, error) {
	u, err := slp.ParseTargetURL(url)
	o := newOffer(u.Portal, u.Name, "slp", agent)
	switch {
	case err != nil:
	case r.Target != "" && !u.Name.Equal(r.Target):
		err = errors.New("another target")
	case !r.accepts(o):
		err = errNotAccepted
	}
	return o, err
}

// describe returns the candidates, with their SLP attributes if those are wanted.
func (r *round) describe(ctx context.Context, offers []*offer) []Candidate {
	candidates := make([]Candidate, len(offers))
	var answers []*ua.Answer // of the first offers, since SLP's come first
	for i, o := range offers {
		if candidates[i] = o.Candidate; r.Describe && o.answer != nil {
			answers = append(answers, o.answer)
		}
	}
	for i, list := range ua.Attributes(ctx, r.userAgent, answers, attrPortalGroup, attrAlias) {
		if n, err := strconv.ParseUint(slp.Attribute(list, attrPortalGroup), 10, 16); err == nil {
			candidates[i].PortalGroup = new(uint16(n))
		}
		if alias := slp.Attribute(list, attrAlias); alias != "" {
			candidates[i].Alias = alias
		}
	}
	return candidates
}

// explainSLP puts the verdict before the search's account and advice after it.
func explainSLP(q Query, err error) error {
	failure, ok := errors.AsType[*ua.Failure](err)
	if !ok {
		return err
	}
	var verdict, advice string
	var code cause.Code
	switch failure.Cause {
	case ua.Silence:
		code, verdict = cause.SLPSilent, "no SLP agent answered"
		advice = "Run an agent such as iscsiboot-slpd, with UDP port 427 open. " +
			"Where multicast does not reach it, name it with iscsiboot.slp.agent= or DHCP option 78, or put the server in the root path"
	case ua.AgentError:
		code, verdict = cause.SLPRefused, "an SLP agent refused the request"
		advice = "See that agent's log, or name another with iscsiboot.slp.agent="
	case ua.WrongScope:
		code, verdict = cause.SLPScope, "no SLP agent serves the scope"
		advice = "Set iscsiboot.slp.scope= or DHCP option 79 to a scope that the agent serves"
	case ua.Incomplete:
		code, verdict = cause.SLPIncomplete, "the SLP answers are incomplete"
		advice = "Check for packet loss, and that port 427 of the agent is open for both UDP and TCP"
	case ua.NoMatch:
		code, verdict = cause.SLPUnknownTarget, "no SLP agent knows target "+string(q.Target)
		advice = "Check the name in the root path, or register the target with the agent in that scope"
		if q.Target == "" {
			code, verdict = cause.NotOnBootList, "no target in SLP lets "+string(q.Initiator)+" boot"
			advice = "Add this initiator name to the boot-list of its target's registration, or give a root path"
		}
	}
	return explained(code, verdict, err, advice)
}

// explained takes the first sentence of advice for the fix.
func explained(code cause.Code, verdict string, account error, advice string) error {
	sentences := strings.Split(strings.ToLower(advice[:1])+advice[1:], ". ")
	return &cause.Error{Code: code, What: verdict, Fix: sentences[0], Details: append(sentences[1:], strings.Split(account.Error(), "; ")...),
		Err: fmt.Errorf("%s: %w. %s", verdict, account, advice)}
}
