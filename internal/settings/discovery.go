package settings

import (
	"errors"

	"github.com/iscsiboot/iscsiboot/internal/ibft"
	"github.com/iscsiboot/iscsiboot/rootpath"
)

// QueryAccess is the value of iscsiboot.slp.query that goes beyond boot lists.
const QueryAccess = "access"

func setSLPQuery(p *parser, v string) error {
	return parseChoice(v, &p.s.SLPQuery, "boot-list", QueryAccess)
}

func checkServer(_ *parser, v string) error {
	_, err := rootpath.ParsePortal(v)
	return err
}

// useFirmwareISNS takes the iBFT's iSNS server, unless a setting names one.
func (s *Settings) useFirmwareISNS(t *ibft.Table) {
	if s.ISNSServers == nil && t.ISNSServer.IsValid() {
		s.ISNSServers = []string{t.ISNSServer.String()}
	}
}

func checkScope(_ *parser, v string) error {
	if len(v) > 255 {
		return errors.New("a scope is at most 255 bytes long")
	}
	return nil
}
