package health

import (
	"fmt"
	"time"
)

// HangLimit is how long a watched call may go without an answer before that is a problem.
const HangLimit = 10 * time.Second

type call struct {
	topic      Topic
	what, next string
	began      time.Time
}

// Watch is for a call that may hang, and so never have an error to report. The call is a problem from
// HangLimit on, until done is called. what names it, as in "the upload of segment-12".
func (b *Board) Watch(topic Topic, what, next string) (done func()) {
	if b == nil {
		return func() {}
	}
	c := &call{topic, what, next, time.Now()}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.calls[c] = struct{}{}
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.calls, c)
	}
}

func (b *Board) hung(now time.Time) (problems []Problem) {
	for c := range b.calls {
		if waited := now.Sub(c.began); waited >= HangLimit {
			cause := fmt.Sprintf("%s has had no answer for %v", c.what, waited.Round(time.Second))
			problems = append(problems, Problem{c.topic.clipped(), clip(cause), clip(c.next), waited})
		}
	}
	return problems
}
