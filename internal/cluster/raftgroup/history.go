package raftgroup

import (
	"cmp"
	"slices"

	"github.com/spillway-db/spillway/metadata"
)

// History is one group's log, pieced together from the remains of its replicas.
type History struct {
	// Entries ascend, with gaps where no replica has a readable one.
	Entries []Entry
	// Snapshots are the sound ones, oldest first.
	Snapshots []*StoredSnapshot
	// Voters are those of the latest configuration.
	Voters []metadata.NodeID
	// Forked says that a command was left out for a reason that raft cannot explain, and may have been acknowledged.
	Forked bool
}

// Combine takes the log that raft would elect, and fills its gaps from the others.
//
// Logs are compared by their last commands, which leaves out the empty entries that start a term. An
// older copy of a lone voter adds those each time that it is started, and must not outrank a newer
// copy by them. No acknowledged entry is passed over, since each is a command.
func Combine(replicas ...*Remains) History {
	var h History
	if len(replicas) == 0 {
		return h
	}
	isCommand := func(e Entry) bool { return e.Command }
	ranked := slices.SortedStableFunc(slices.Values(replicas), func(a, b *Remains) int {
		return cmp.Or(comparePositions(b.lastOf(isCommand), a.lastOf(isCommand)), comparePositions(b.Last(), a.Last()))
	})
	best := ranked[0]
	h.Entries, h.Voters = slices.Clone(best.Entries), best.Voters()
	for _, replica := range ranked {
		if replica.Snapshot != nil {
			h.Snapshots = append(h.Snapshots, replica.Snapshot)
		}
		if replica != best {
			h.fill(replica.Entries, best.Last())
		}
	}
	slices.SortStableFunc(h.Snapshots, func(a, b *StoredSnapshot) int { return cmp.Compare(a.Index, b.Index) })
	h.Forked = slices.ContainsFunc(ranked[1:], h.contradicts)
	return h
}

func comparePositions(a, b metadata.Position) int {
	return cmp.Or(cmp.Compare(a.Term, b.Term), cmp.Compare(a.Index, b.Index))
}

// fill adds the entries of another log that this one lacks, up to its end. Two logs are the same up to
// an entry that they share, and one leader's entries never conflict.
func (h *History) fill(others []Entry, end metadata.Position) {
	var added []Entry
	agreed := false
	for _, other := range slices.Backward(others) {
		at, found := find(h.Entries, other.Index)
		if found {
			agreed = agreed || (!h.Entries[at].Unsure && h.Entries[at].Term == other.Term && h.Entries[at].sum == other.sum)
			continue
		}
		next := Entry{Position: end}
		if at < len(h.Entries) {
			next = h.Entries[at]
		}
		if other.Index > next.Index || other.Term > next.Term || (at > 0 && other.Term < h.Entries[at-1].Term) {
			continue
		}
		agreed = agreed || (!next.Unsure && other.Term == next.Term)
		other.Unsure = !agreed
		added = append(added, other)
	}
	h.Entries = append(h.Entries, added...)
	slices.SortFunc(h.Entries, func(a, b Entry) int { return cmp.Compare(a.Index, b.Index) })
}

// contradicts reports whether a replica has a command in the place of a different entry. That is normal only if a
// later leader has replaced it, which never happens to a lone voter.
func (h *History) contradicts(replica *Remains) bool {
	alone := len(replica.Voters()) == 1
	return slices.ContainsFunc(replica.Entries, func(other Entry) bool {
		if !other.Command || other.Unsure {
			return false
		}
		at, found := find(h.Entries, other.Index)
		if !found || h.Entries[at].Unsure {
			return alone && other.Index > h.Last().Index
		}
		if h.Entries[at].Term == other.Term {
			return h.Entries[at].sum != other.sum
		}
		return alone
	})
}

// Last returns the position of the last entry, or of the last snapshot if that is later.
func (h *History) Last() (last metadata.Position) {
	if len(h.Snapshots) > 0 {
		last = h.Snapshots[len(h.Snapshots)-1].Position
	}
	if len(h.Entries) > 0 && h.Entries[len(h.Entries)-1].Index > last.Index {
		last = h.Entries[len(h.Entries)-1].Position
	}
	return last
}

// Between returns the entries after one index, up to and including another.
func (h *History) Between(after, through uint64) []Entry {
	first, _ := find(h.Entries, after+1)
	end, _ := find(h.Entries, through+1)
	return h.Entries[first:max(first, end)]
}

// Unbroken reports whether every entry after one index, up to and including another, is there and sure.
func (h *History) Unbroken(after, through uint64) bool {
	entries := h.Between(after, through)
	return after >= through || (uint64(len(entries)) == through-after && !slices.ContainsFunc(entries, func(e Entry) bool { return e.Unsure }))
}
