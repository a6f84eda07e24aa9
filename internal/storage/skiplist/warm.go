package skiplist

import "math"

// WarmKeys is how many keys Warm searches for at once.
const WarmKeys = 16

// Warm brings the nodes that searches for some keys will read into the processor's cache. Only the
// writer may call it.
//
// One search waits for memory at nearly every node. These go in step, so that their waits overlap.
func (l *List) Warm(keys [][]byte) {
	type search struct {
		key        []byte
		from, next ref
		level      int
	}
	var all [WarmKeys]search
	searches := all[:min(len(keys), WarmKeys)]
	for i := range searches {
		searches[i] = search{key: keys[i], from: head, next: l.next(head, maxHeight-1), level: maxHeight - 1}
	}
	for len(searches) > 0 {
		// Nothing here depends on what is loaded, so the loads need not wait for each other.
		for i := range searches {
			if n := l.node(searches[i].next); len(n) > headerBytes+keyReach {
				l.warmed += n[0] + n[headerBytes+keyReach]
			}
		}
		for i := len(searches) - 1; i >= 0; i-- {
			s := &searches[i]
			if stopped := s.next; l.precedes(s.next, s.key, math.MaxUint64) {
				s.from, s.next = s.next, l.next(s.next, s.level)
			} else {
				for s.next == stopped && s.level > 0 {
					s.level--
					s.next = l.next(s.from, s.level)
				}
				if s.next == stopped {
					*s, searches = searches[len(searches)-1], searches[:len(searches)-1]
				}
			}
		}
	}
}

// keyReach is about how far into a key a comparison reads.
const keyReach = 15
