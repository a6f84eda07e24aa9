package raftgroup

import (
	"bufio"
	"fmt"
	"io"

	"github.com/hashicorp/raft"
)

type kind uint8

const (
	kindAppend kind = iota + 1
	kindHeartbeat
	kindPreVote
	kindVote
	kindInstall
	kindTimeoutNow
	// kindProbe asks a replica where it stands. It does not involve raft's main loop, nor the disk.
	kindProbe
)

// request is one message between replicas. A frame of data for each entry follows it, or the chunked
// stream of a snapshot. The handshake has named the sender.
type request struct {
	Kind kind   `cbor:"1,keyasint"`
	Term uint64 `cbor:"2,keyasint,omitempty"`
	// Index and IndexTerm name the entry before those appended, or a candidate's last.
	Index     uint64          `cbor:"3,keyasint,omitempty"`
	IndexTerm uint64          `cbor:"4,keyasint,omitempty"`
	Commit    uint64          `cbor:"5,keyasint,omitempty"`
	Entries   []entryHeader   `cbor:"6,keyasint,omitempty"`
	Transfer  bool            `cbor:"7,keyasint,omitempty"`
	Snapshot  *snapshotHeader `cbor:"8,keyasint,omitempty"`
}

type entryHeader struct {
	Term uint64       `cbor:"1,keyasint"`
	Type raft.LogType `cbor:"2,keyasint,omitempty"`
}

type reply struct {
	Term      uint64 `cbor:"1,keyasint"`
	Success   bool   `cbor:"2,keyasint,omitempty"`
	LastIndex uint64 `cbor:"3,keyasint,omitempty"`
	NoBackoff bool   `cbor:"4,keyasint,omitempty"`
	// The rest answer a probe.
	Commit  uint64 `cbor:"5,keyasint,omitempty"`
	Applied uint64 `cbor:"6,keyasint,omitempty"`
	Leaving bool   `cbor:"7,keyasint,omitempty"`
}

const connBufferBytes = 32 << 10

func writeEntries(w io.Writer, entries []*raft.Log) error {
	for _, entry := range entries {
		if _, err := writeFrame(w, 0, entry.Data); err != nil {
			return err
		}
	}
	return nil
}

func readEntries(r *bufio.Reader, ask *request) ([]*raft.Log, error) {
	entries := make([]*raft.Log, len(ask.Entries))
	for i, header := range ask.Entries {
		if header.Type > raft.LogConfiguration {
			return nil, fmt.Errorf("log entries of type %d are not supported", header.Type)
		}
		data, _, err := readFrame(r, 0, nil, MaxEntryBytes)
		if err != nil {
			return nil, err
		}
		entries[i] = &raft.Log{Index: ask.Index + 1 + uint64(i), Term: header.Term, Type: header.Type, Data: data}
	}
	return entries, nil
}
