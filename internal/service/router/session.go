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
		s = &session{id: journal.Session{Started: now.UnixMicro(), Nonce: rand.Uint64()}, ended: make(map[uint64]struct{})}
		r.sessions[service] = s
	}
	request.SessionStarted, request.SessionNonce = s.id.Started, s.id.Nonce
	request.Sequence, request.Settled, request.Retry = s.next, s.settled, false
	s.used = now
	s.next++
	return s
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
