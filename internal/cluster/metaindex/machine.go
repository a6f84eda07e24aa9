// Package metaindex replicates the metadata index with raft, and keeps a copy of it on every node.
//
// The leader decides each command and logs the resulting change, not the command. Replaying a log
// therefore gives the same state under any later build, whatever it would decide differently.
package metaindex

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
	"github.com/spillway-db/spillway/metadata"
)

// A log entry is its format and an entry in CBOR. A snapshot is its format, a frame of receipts, and
// a frame for each page of the state, up to an empty one.
const (
	entryFormat    = 1
	snapshotFormat = 1
)

const (
	// keptReceipts outlasts a sender's retries at several hundred commands a second.
	keptReceipts = 8192
	// A watcher that is further behind than these is sent the whole state.
	keptEntries    = 1024
	keptEntryBytes = 16 << 20
	// snapshotBytes of log make a snapshot due.
	snapshotBytes = 8 << 20
)

type entry struct {
	Receipt receipt          `cbor:"1,keyasint"`
	Change  *metadata.Change `cbor:"2,keyasint"`
}

// receipt answers a command that is sent again.
type receipt struct {
	Request string          `cbor:"1,keyasint"`
	Result  metadata.Result `cbor:"2,keyasint"`
}

func (e entry) encode() []byte { return append([]byte{entryFormat}, codec.Marshal(e)...) }

func decodeEntry(data []byte) (entry, error) {
	if len(data) == 0 {
		return entry{}, errors.New("a metadata entry is empty")
	}
	if data[0] != entryFormat {
		return entry{}, fmt.Errorf("a metadata entry has format %d, and this build reads format %d", data[0], entryFormat)
	}
	decoded, err := codec.Unmarshal[entry](data[1:])
	if err == nil && decoded.Change == nil {
		err = errors.New("a metadata entry has no change")
	} else if err == nil {
		err = decoded.Change.Header.Admits(metadata.NewestLevel)
	}
	return decoded, err
}

// machine is a replica's state, with the recent past that watchers and retries ask for.
type machine struct {
	working     *metadata.State
	loggedBytes int
	snapshotDue notify.Nudge
	changed     notify.Broadcast

	mu        sync.Mutex
	published *metadata.State
	// recent holds the entries that led up to published.
	recent      [][]byte
	recentBytes int
	receipts    []receipt
	results     map[string]metadata.Result
}

func newMachine() *machine {
	m := &machine{snapshotDue: notify.NewNudge()}
	m.reset(metadata.NewState(), nil)
	return m
}

func (m *machine) reset(state *metadata.State, receipts []receipt) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.working, m.published, m.recent, m.recentBytes = state, state.Snapshot(), nil, 0
	m.receipts, m.results = receipts, make(map[string]metadata.Result, len(receipts))
	for _, one := range receipts {
		m.results[one.Request] = one.Result
	}
	m.changed.Notify()
}

// Apply reports whether the entry took effect. One decided on an earlier revision does not.
func (m *machine) Apply(_, _ uint64, data []byte) (bool, error) {
	decoded, err := decodeEntry(data)
	if err != nil || decoded.Change.Header.Revision != m.working.Revision+1 {
		return false, err
	}
	m.working.Install(decoded.Change)
	m.publish(slices.Clone(data), decoded.Receipt)
	if m.loggedBytes += len(data); m.loggedBytes > snapshotBytes {
		m.loggedBytes = 0
		m.snapshotDue.Send()
	}
	return true, nil
}

func (m *machine) publish(data []byte, issued receipt) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.published = m.working.Snapshot()
	m.recent, m.recentBytes = append(m.recent, data), m.recentBytes+len(data)
	for len(m.recent) > keptEntries || m.recentBytes > keptEntryBytes {
		m.recentBytes -= len(m.recent[0])
		m.recent[0], m.recent = nil, m.recent[1:]
	}
	m.receipts, m.results[issued.Request] = append(m.receipts, issued), issued.Result
	if len(m.receipts) > keptReceipts {
		delete(m.results, m.receipts[0].Request)
		m.receipts = m.receipts[1:]
	}
	m.changed.Notify()
}

func (m *machine) state() *metadata.State {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.published
}

func (m *machine) result(request string) (metadata.Result, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	result, found := m.results[request]
	return result, found
}

// since returns the current state and, if they are all still held, the entries after a revision.
func (m *machine) since(revision metadata.Revision) (state *metadata.State, entries [][]byte, held bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	missing := int(m.published.Revision - min(revision, m.published.Revision))
	if missing > len(m.recent) {
		return m.published, nil, false
	}
	return m.published, slices.Clone(m.recent[len(m.recent)-missing:]), true
}

func (m *machine) Snapshot() raftgroup.Snapshot {
	m.mu.Lock()
	state, receipts := m.published, slices.Clone(m.receipts)
	m.mu.Unlock()
	return func(_ context.Context, to io.Writer) error {
		w := bufio.NewWriter(to)
		if err := errors.Join(w.WriteByte(snapshotFormat), codec.WriteFrame(w, codec.Marshal(receipts))); err != nil {
			return err
		}
		for page := range state.Pages {
			if err := codec.WriteFrame(w, codec.Marshal(page)); err != nil {
				return err
			}
		}
		return errors.Join(codec.WriteFrame(w, nil), w.Flush())
	}
}

func (m *machine) Restore(from io.Reader) error {
	r := bufio.NewReader(from)
	if err := codec.ExpectFormat(r, "metadata snapshot", snapshotFormat); err != nil {
		return err
	}
	frame, err := codec.ReadFrame(r, nil)
	if err != nil {
		return err
	}
	receipts, err := codec.Unmarshal[[]receipt](frame)
	if err != nil {
		return err
	}
	state := metadata.NewState()
	for {
		if frame, err = codec.ReadFrame(r, frame); err != nil {
			return err
		}
		if len(frame) == 0 {
			break
		}
		if err := installPage(state, frame); err != nil {
			return err
		}
	}
	if err := codec.ExpectEnd(r); err != nil {
		return err
	}
	m.reset(state, receipts)
	return nil
}

func installPage(state *metadata.State, page []byte) error {
	change, err := codec.Unmarshal[metadata.Change](page)
	if err == nil {
		err = change.Header.Admits(metadata.NewestLevel)
	}
	if err == nil {
		state.Install(&change)
	}
	return err
}
