package router

import (
	"math/rand/v2"
	"time"

	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/journal"
	"github.com/spillway-db/spillway/metadata"
)

// sessionIdleLimit is far below a journal's, so that no session is used after the journal has forgotten it.
const sessionIdleLimit = journal.SessionIdleLimit / 10

// session numbers this router's writes to one data service. The router's mu guards it.
type session struct {
	id   journal.Session
	used time.Time
	next uint64
	// Every sequence below settled has ended, and so have those in ended.
	settled uint64
	ended   map[uint64]struct{}
}

// number gives request a fresh id, which the caller must settle.
func (r *Router) number(request *wire.WriteRequest) *session {
	now, service := time.Now(), metadata.ServiceID(request.GetService())
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.sessions[service]
	if s == nil || now.Sub(s.used) > sessionIdleLimit {
		s = &session{id: journal.Session{Started: now.UnixMicro() + r.sessionLead[service], Nonce: rand.Uint64()}, ended: make(map[uint64]struct{})}
		r.sessions[service] = s
	}
	request.SessionStarted, request.SessionNonce = s.id.Started, s.id.Nonce
	request.Sequence, request.Settled, request.Retry = s.next, s.settled, false
	request.HeedsHorizon = true
	s.used = now
	s.next++
	return s
}

// passHorizon ends a session that the journal doubts, and has the next ones start after its horizon. That
// is ahead of this node's clock only if some clock has been wrong.
func (r *Router) passHorizon(s *session, service metadata.ServiceID, horizon int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sessions[service] == s && s.id.Started <= horizon {
		delete(r.sessions, service)
		r.sessionLead[service] = max(horizon+1-time.Now().UnixMicro(), 0)
	}
}

// settle lets the journal forget a request. One whose fate stayed unknown also ends the session, in
// case the journal has lost track of it.
func (r *Router) settle(s *session, request *wire.WriteRequest, unknown bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if service := metadata.ServiceID(request.GetService()); unknown && r.sessions[service] == s {
		delete(r.sessions, service)
	}
	if request.GetSequence() != s.settled {
		s.ended[request.GetSequence()] = struct{}{}
		return
	}
	for more := true; more; {
		delete(s.ended, s.settled)
		s.settled++
		_, more = s.ended[s.settled]
	}
}
