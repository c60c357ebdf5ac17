package uplink

import (
	"strings"

	"golang.org/x/net/dns/dnsmessage"
)

// message is a DNS message with one question.
type message struct {
	raw      []byte
	header   dnsmessage.Header
	question dnsmessage.Question
	// rest stands at the answers, which a truncated message need not have whole.
	rest dnsmessage.Parser
}

// parseMessage returns nil unless raw has a header and one whole question.
func parseMessage(raw []byte) *message {
	m := &message{raw: raw}
	header, err := m.rest.Start(raw)
	if err != nil {
		return nil
	}
	questions, err := m.rest.AllQuestions()
	if err != nil || len(questions) != 1 {
		return nil
	}
	m.header, m.question = header, questions[0]
	return m
}

// parseAnswer returns nil unless raw answers the query.
func parseAnswer(raw []byte, query *message) *message {
	m, q := parseMessage(raw), query.question
	if m == nil || !m.header.Response || m.header.ID != query.header.ID ||
		m.question.Type != q.Type || m.question.Class != q.Class || !strings.EqualFold(m.question.Name.String(), q.Name.String()) {
		return nil
	}
	return m
}

// inDomain returns the query for the address of a name without a dot, with
// domain added. For any other query it returns nil.
func (m *message) inDomain(domain string) *message {
	var longer dnsmessage.Message
	name, kind := m.question.Name.String(), m.question.Type
	if strings.Count(name, ".") != 1 || kind != dnsmessage.TypeA && kind != dnsmessage.TypeAAAA || longer.Unpack(m.raw) != nil {
		return nil
	}
	var err error
	if longer.Questions[0].Name, err = dnsmessage.NewName(name + domain + "."); err != nil {
		return nil
	}
	raw, _ := longer.Pack() // a bad label leaves nothing to parse
	return parseMessage(raw)
}

// asAnswerTo returns the addresses of m under the question of query.
func (m *message) asAnswerTo(query *message) []byte {
	out := dnsmessage.Message{Header: m.header, Questions: []dnsmessage.Question{query.question}}
	for rest := m.rest; ; {
		answer, err := rest.Answer()
		if err != nil {
			break
		}
		if answer.Header.Name = query.question.Name; answer.Header.Type == query.question.Type && answer.Header.Class == query.question.Class {
			out.Answers = append(out.Answers, answer)
		}
	}
	raw, _ := out.Pack() // all of it has just been unpacked
	return raw
}
