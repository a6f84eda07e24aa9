package health

// Round is for a loop that looks for all of its problems on each turn, and so knows that one is over
// only by not finding it. It is not safe for concurrent use.
type Round struct {
	board       *Board
	now, before map[Topic]bool
}

// NewRound returns a Round that has found nothing yet.
func (b *Board) NewRound() *Round { return &Round{board: b, now: map[Topic]bool{}} }

// Report is Board's.
func (r *Round) Report(topic Topic, err error, next string) {
	if err != nil {
		r.now[topic] = true
		r.board.Report(topic, err, next)
	}
}

// Finish ends a turn, and clears what the turn before found and this one did not. So a turn that finds
// nothing clears everything.
func (r *Round) Finish() {
	for topic := range r.before {
		if !r.now[topic] {
			r.board.Clear(topic)
		}
	}
	r.before, r.now = r.now, map[Topic]bool{}
}
