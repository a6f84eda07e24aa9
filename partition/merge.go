package partition

import (
	"bytes"
	"slices"

	"github.com/spillway-db/spillway/internal/base/cell"
)

// Source is one input of a fused read.
type Source interface {
	cell.Iterator
	// Rank orders writes: the current entry overwrites or hides only entries of lower rank. Entries
	// with equal keys come highest rank first.
	Rank() uint64
}

// stepsBeforeSeek is how many entries a source steps over before it seeks instead. Most skips are
// short, and a step costs far less than a seek.
const stepsBeforeSeek = 4

type head struct {
	source Source
	key    []byte
}

// merger interleaves sources by key, then by descending rank. Views are shallow and consecutive
// entries mostly share a source, so a sorted slice takes fewer comparisons than a heap.
type merger struct {
	sources []Source
	heads   []head
	err     error
}

func compareHeads(a, b head) int {
	if order := bytes.Compare(a.key, b.key); order != 0 {
		return order
	}
	if a.source.Rank() > b.source.Rank() {
		return -1
	}
	return 1
}

// restart puts every source at its first entry at or after key.
func (m *merger) restart(key []byte) {
	m.heads = m.heads[:0]
	for _, source := range m.sources {
		if m.landed(source, source.SeekGE(key)) {
			m.heads = append(m.heads, head{source, source.Key()})
		}
	}
	slices.SortFunc(m.heads, compareHeads)
}

// step moves past the first entry.
func (m *merger) step() { m.settle(m.heads[0].source.Next()) }

// skipTo moves past every entry before key.
func (m *merger) skipTo(key []byte) {
	for m.err == nil && len(m.heads) > 0 && bytes.Compare(m.heads[0].key, key) < 0 {
		m.settle(advance(m.heads[0].source, key))
	}
}

func advance(source Source, key []byte) bool {
	for range stepsBeforeSeek {
		if !source.Next() {
			return false
		}
		if bytes.Compare(source.Key(), key) >= 0 {
			return true
		}
	}
	return source.SeekGE(key)
}

// settle restores the order after the first source has moved.
func (m *merger) settle(moved bool) {
	if !m.landed(m.heads[0].source, moved) {
		m.heads = slices.Delete(m.heads, 0, 1)
		return
	}
	m.heads[0].key = m.heads[0].source.Key()
	for i := 1; i < len(m.heads) && compareHeads(m.heads[i-1], m.heads[i]) > 0; i++ {
		m.heads[i-1], m.heads[i] = m.heads[i], m.heads[i-1]
	}
}

// lastBefore returns the greatest key before key, if there is one. The merger must be restarted afterwards.
func (m *merger) lastBefore(key []byte) (last head) {
	m.heads = m.heads[:0]
	for _, source := range m.sources {
		if m.landed(source, source.SeekLT(key)) && bytes.Compare(source.Key(), last.key) > 0 {
			last = head{source, source.Key()}
		}
	}
	return last
}

func (m *merger) landed(source Source, moved bool) bool {
	if !moved {
		m.fail(source.Err())
	}
	return moved
}

func (m *merger) fail(err error) {
	if m.err == nil {
		m.err = err
	}
}
