package grant

import (
	"cmp"
	"slices"
)

// line is the calls that wait. Clients take turns, so one with many calls delays another by one at most.
type line struct {
	// lanes has the calls of each client that has any, and the next to be served comes first.
	lanes  [][]*claim
	length int
}

func (l *line) laneOf(c *claim) int {
	return slices.IndexFunc(l.lanes, func(lane []*claim) bool { return lane[0].client.Key == c.client.Key })
}

func (l *line) add(c *claim) {
	l.length++
	switch at := l.laneOf(c); {
	case at < 0:
		l.lanes = append(l.lanes, []*claim{c})
	case c.senior:
		seniors := 0
		for seniors < len(l.lanes[at]) && l.lanes[at][seniors].senior {
			seniors++
		}
		l.lanes[at] = slices.Insert(l.lanes[at], seniors, c)
	default:
		l.lanes[at] = append(l.lanes[at], c)
	}
}

func (l *line) remove(c *claim) {
	l.length--
	at := l.laneOf(c)
	place := slices.Index(l.lanes[at], c)
	if l.lanes[at] = slices.Delete(l.lanes[at], place, place+1); len(l.lanes[at]) == 0 {
		l.lanes = slices.Delete(l.lanes, at, at+1)
	}
}

// first returns the next call to be served, or nil.
func (l *line) first() *claim {
	if l.length == 0 {
		return nil
	}
	return l.lanes[0][0]
}

// rotate sends the first client to the back.
func (l *line) rotate() {
	served := l.lanes[0]
	l.lanes = append(slices.Delete(l.lanes, 0, 1), served)
}

// lastOfLongest returns the call to turn away from a full line, so that one client cannot fill it against others.
func (l *line) lastOfLongest() *claim {
	longest := slices.MaxFunc(l.lanes, func(a, b []*claim) int { return cmp.Compare(len(a), len(b)) })
	return longest[len(longest)-1]
}
