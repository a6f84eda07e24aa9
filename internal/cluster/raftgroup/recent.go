package raftgroup

import "github.com/hashicorp/raft"

const (
	maxRecentBytes   = 8 << 20
	maxRecentEntries = 4096
)

// recentEntries is the end of the log in memory, where replication and followers' machines read it
// without a copy.
type recentEntries struct {
	limitBytes int
	bytes      int
	entries    []raft.Log
}

// add keeps the whole of batch, however large, since it is about to be read.
func (r *recentEntries) add(batch []*raft.Log) {
	for _, entry := range batch {
		r.entries = append(r.entries, *entry)
		r.bytes += len(entry.Data)
	}
	for len(r.entries) > len(batch) && (r.bytes > r.limitBytes || len(r.entries) > maxRecentEntries) {
		r.drop(0, r.entries[1:])
	}
}

// keep drops the entries outside first to last.
func (r *recentEntries) keep(first, last uint64) {
	for len(r.entries) > 0 && r.entries[0].Index < first {
		r.drop(0, r.entries[1:])
	}
	for end := len(r.entries) - 1; end >= 0 && r.entries[end].Index > last; end-- {
		r.drop(end, r.entries[:end])
	}
}

func (r *recentEntries) drop(at int, remaining []raft.Log) {
	r.bytes -= len(r.entries[at].Data)
	r.entries[at] = raft.Log{}
	r.entries = remaining
}

func (r *recentEntries) get(index uint64, entry *raft.Log) bool {
	if len(r.entries) == 0 || index < r.entries[0].Index || index-r.entries[0].Index >= uint64(len(r.entries)) {
		return false
	}
	*entry = r.entries[index-r.entries[0].Index]
	return true
}
