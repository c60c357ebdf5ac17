package discovery

import (
	"context"
	"errors"
	"fmt"

	"github.com/iscsiboot/iscsiboot/internal/slp"
	"github.com/iscsiboot/iscsiboot/internal/slp/ua"
)

func findSLP(ctx context.Context, cfg Config, q Query, timing ua.Timing) ([]offer, error) {
	filters, listed := slpFilters(q)
	answers, err := ua.Search(ctx, ua.Config{
		Interfaces:  cfg.Interfaces,
		Agents:      cfg.SLP.Agents,
		Scopes:      cfg.SLP.Scopes,
		NoMulticast: cfg.SLP.NoMulticast,
		Resolver:    cfg.Resolver,
		Timing:      timing,
		Log:         cfg.Log,
	}, ua.Request{
		Type:    slp.TypeTarget,
		Filters: filters,
		Check: func(url string) error {
			_, err := slpTarget(q, url)
			return err
		},
	})
	if err != nil {
		return nil, explainSLP(q, err)
	}
	offers := make([]offer, 0, len(answers))
	for _, answer := range answers {
		if u, err := slpTarget(q, answer.URL); err == nil {
			candidate := Candidate{Portal: u.Portal, Target: u.Name, Source: "slp", Agent: answer.Agent}
			offers = append(offers, offer{candidate, answer.Filter == listed})
		}
	}
	return offers, nil
}

// slpFilters returns the queries (1 and 7 of RFC 4018 section 5.2) and the
// index of the one that names the initiator.
func slpFilters(q Query) (filters []ua.Filter, listed int) {
	bootsMe := slp.Equals(slp.AttrBootList, string(q.Initiator.Fold()))
	if q.Target == "" {
		// The template gives "iscsi" for every host, yet says that the list
		// works like auth-name, where the word is "any".
		bootsAll := slp.Or(slp.Equals(slp.AttrBootList, "iscsi"), slp.Equals(slp.AttrBootList, "any"))
		return []ua.Filter{{Predicate: bootsMe}, {Predicate: bootsAll, Fallback: true}}, 0
	}
	named := slp.Equals(slp.AttrName, string(q.Target.Fold()))
	filters = []ua.Filter{{Predicate: named}}
	if q.Initiator != "" {
		filters = append(filters, ua.Filter{Predicate: slp.And(named, bootsMe)})
	}
	return filters, 1
}

func slpTarget(q Query, url string) (slp.TargetURL, error) {
	u, err := slp.ParseTargetURL(url)
	if err == nil && q.Target != "" && !u.Name.Equal(q.Target) {
		return slp.TargetURL{}, errors.New("another target")
	}
	return u, err
}

// explainSLP puts the verdict before the search's account and advice after it.
func explainSLP(q Query, err error) error {
	failure, ok := errors.AsType[*ua.Failure](err)
	if !ok {
		return err
	}
	var verdict, advice string
	switch failure.Cause {
	case ua.Silence:
		verdict = "no SLP agent answered"
		advice = "Check that an agent such as iscsiboot-slpd runs and that UDP port 427 is open. " +
			"Where multicast does not reach it, name it with iscsiboot.slp.agent= or DHCP option 78, or put the server in the root path"
	case ua.AgentError:
		verdict = "an SLP agent refused the request"
		advice = "See that agent's log, or name another with iscsiboot.slp.agent="
	case ua.WrongScope:
		verdict = "no SLP agent serves the scope"
		advice = "Set iscsiboot.slp.scope= or DHCP option 79 to a scope that the agent serves"
	case ua.Incomplete:
		verdict = "the SLP answers are incomplete"
		advice = "Check for packet loss, and that port 427 of the agent is open for both UDP and TCP"
	case ua.NoMatch:
		verdict = "no SLP agent knows target " + string(q.Target)
		advice = "Check the name in the root path, or register the target with the agent in that scope"
		if q.Target == "" {
			verdict = "no target in SLP lets " + string(q.Initiator) + " boot"
			advice = "Add this initiator name to the boot-list of its target's registration, or give a root path"
		}
	}
	return fmt.Errorf("%s: %w. %s", verdict, err, advice)
}
