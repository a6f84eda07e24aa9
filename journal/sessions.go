package journal

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"time"
)

// Session is one sender's run of requests to one journal.
type Session struct {
	// Started is the sender's clock in microseconds, or later if the journal's horizon is.
	Started int64  `cbor:"1,keyasint"`
	Nonce   uint64 `cbor:"2,keyasint"`
}

// RequestID lets a journal apply a write once, however often it is sent.
type RequestID struct {
	Session  Session
	Sequence uint64
	// Settled says that the sender no longer waits for any request with a lower sequence.
	Settled uint64
	// Retry says that an earlier try may have been logged.
	Retry bool
}

// Verdict is what became of a write.
type Verdict uint8

// The verdicts. Each is final for its request id.
const (
	// Applied means that the write took effect exactly once.
	Applied Verdict = iota + 1
	// NotOwned means that no try took effect or ever will, because a row is fenced or elsewhere.
	NotOwned
	// Forgotten means that the journal can no longer tell whether an earlier try took effect.
	Forgotten
)

// Outcome is a write's verdict, and its result if it was applied.
type Outcome struct {
	Verdict Verdict `cbor:"1,keyasint"`
	Result  []byte  `cbor:"2,keyasint,omitempty"`
	// Horizon comes with Forgotten. A session that is started after it is not mistaken for a forgotten one.
	Horizon int64 `cbor:"-"`
}

const (
	// SessionIdleLimit is how long a journal remembers a silent session.
	SessionIdleLimit = 10 * time.Minute

	maxSessions       = 4096
	maxSessionWindow  = 1 << 16
	maxRetainedResult = 64 << 20
)

// sessions is the replicated memory of request ids. It holds only what senders may still ask about.
type sessions struct {
	byID map[Session]*session
	// horizon is the latest start of any session that has been evicted.
	horizon     int64
	resultBytes int
}

type session struct {
	ID       Session            `cbor:"1,keyasint"`
	Settled  uint64             `cbor:"2,keyasint"`
	Outcomes map[uint64]Outcome `cbor:"3,keyasint"`
	Used     int64              `cbor:"4,keyasint"`
	// Doubtful says that the session may have been evicted before, along with some outcomes.
	Doubtful bool `cbor:"5,keyasint,omitempty"`
}

func newSessions(horizon int64, stored []*session) *sessions {
	all := &sessions{byID: make(map[Session]*session), horizon: horizon}
	for _, one := range stored {
		if one.Outcomes == nil {
			one.Outcomes = make(map[uint64]Outcome)
		}
		all.byID[one.ID] = one
		for _, outcome := range one.Outcomes {
			all.resultBytes += len(outcome.Result)
		}
	}
	return all
}

// once returns the request's outcome, calling decide only if no try of it has been logged.
func (s *sessions) once(id RequestID, nowMicros int64, decide func() Outcome) Outcome {
	current := s.open(id.Session)
	current.Used = nowMicros
	s.settle(current, max(id.Settled, id.Sequence-min(id.Sequence, maxSessionWindow)))
	if outcome, seen := current.Outcomes[id.Sequence]; seen {
		return outcome
	}
	if id.Sequence < current.Settled || (id.Retry && current.Doubtful) {
		return Outcome{Verdict: Forgotten, Horizon: s.horizon}
	}
	outcome := decide()
	kept := Outcome{Verdict: Forgotten}
	if s.resultBytes+len(outcome.Result) <= maxRetainedResult {
		// The result points into a log entry, which must not stay in memory for its sake.
		kept = Outcome{Verdict: outcome.Verdict, Result: bytes.Clone(outcome.Result)}
	}
	current.Outcomes[id.Sequence] = kept
	s.resultBytes += len(kept.Result)
	return outcome
}

func (s *sessions) open(id Session) *session {
	if known := s.byID[id]; known != nil {
		return known
	}
	opened := &session{ID: id, Outcomes: make(map[uint64]Outcome), Doubtful: id.Started <= s.horizon}
	if len(s.byID) >= maxSessions {
		s.evict(slices.MinFunc(slices.Collect(maps.Values(s.byID)), compareSessions))
	}
	s.byID[id] = opened
	return opened
}

// compareSessions is a total order, least recently used first, so that replicas evict alike.
func compareSessions(a, b *session) int {
	return cmp.Or(cmp.Compare(a.Used, b.Used), cmp.Compare(a.ID.Started, b.ID.Started), cmp.Compare(a.ID.Nonce, b.ID.Nonce))
}

// settle forgets the outcomes below a sequence.
func (s *sessions) settle(one *session, below uint64) {
	// Outcomes lie within one window of Settled, so this loop is bounded by the window.
	for ; one.Settled < below && len(one.Outcomes) > 0; one.Settled++ {
		s.resultBytes -= len(one.Outcomes[one.Settled].Result)
		delete(one.Outcomes, one.Settled)
	}
	one.Settled = max(one.Settled, below)
}

func (s *sessions) evict(one *session) {
	for _, outcome := range one.Outcomes {
		s.resultBytes -= len(outcome.Result)
	}
	s.horizon = max(s.horizon, one.ID.Started)
	delete(s.byID, one.ID)
}

func (s *sessions) expire(nowMicros int64) {
	for _, one := range s.byID {
		if nowMicros-one.Used > SessionIdleLimit.Microseconds() {
			s.evict(one)
		}
	}
}

// copy returns the sessions in a form that later requests do not change.
func (s *sessions) copy() []*session {
	copied := make([]*session, 0, len(s.byID))
	for _, one := range s.byID {
		clone := *one
		clone.Outcomes = maps.Clone(one.Outcomes)
		copied = append(copied, &clone)
	}
	slices.SortFunc(copied, compareSessions)
	return copied
}
