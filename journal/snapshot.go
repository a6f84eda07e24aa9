package journal

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/cluster/raftgroup"
)

// A snapshot is its format, a manifest, and each generation's changes up to an empty frame:
//
//	snapshot = format(1) frame(manifest) (frame(change)... frame())...
//	change   = uvarint(version) uvarint(millis) field(key) value
//
// The raft group adds a checksum.
const snapshotFormat = 1

// releaseWait bounds how long a snapshot waits for builds before it stores sealed cells itself.
const releaseWait = time.Minute

var errMalformedSnapshot = errors.New("malformed journal snapshot")

type manifest struct {
	Index uint64 `cbor:"1,keyasint"`
	// Seals holds the index of each sealed generation's seal. The live one follows them.
	Seals    []uint64   `cbor:"2,keyasint,omitempty"`
	Live     uint64     `cbor:"3,keyasint"`
	Spans    spans      `cbor:"4,keyasint,omitempty"`
	Sessions []*session `cbor:"5,keyasint,omitempty"`
	Horizon  int64      `cbor:"6,keyasint,omitempty"`
	Term     uint64     `cbor:"7,keyasint"`
	Lifted   uint64     `cbor:"8,keyasint,omitempty"`
}

// Snapshot must hold every cell that is not in a committed segment, since the log before it goes.
//
// Storing a full generation would write each cell a second time. So a snapshot is taken just after a
// seal, while the live generation is nearly empty, and then waits for the sealed one's release and
// stores only what that carried forward. The release is committed and lies after the snapshot, so a
// replica that restores it replays the release, to the same effect, before it can serve.
func (m *machine) Snapshot() raftgroup.Snapshot {
	state := m.next
	contents := manifest{
		Index: state.index, Term: state.term, Lifted: state.lifted, Live: state.live.number, Spans: state.spans,
		Sessions: m.sessions.copy(), Horizon: m.sessions.horizon,
	}
	for _, g := range state.sealed {
		contents.Seals = append(contents.Seals, g.through)
	}
	return func(ctx context.Context, w io.Writer) error {
		if len(state.sealed) > 0 {
			state.live = state.live.trimmed(state.spans, state.index, m.fullBytes)
			if err := notify.Wait(ctx, state.sealed[len(state.sealed)-1].released.done, releaseWait); err != nil {
				return err
			}
		}
		return writeSnapshot(bufio.NewWriter(w), &state, &contents)
	}
}

func writeSnapshot(w *bufio.Writer, state *State, contents *manifest) error {
	if err := errors.Join(w.WriteByte(snapshotFormat), codec.WriteFrame(w, codec.Marshal(contents))); err != nil {
		return err
	}
	var frame []byte
	for g := range state.generations {
		// A sealed generation ends at its seal, so a range that was built up to there needs no pass.
		for c := range g.changes(g.stillNeeded(state.spans), cmp.Or(g.through, state.index)) {
			frame = binary.AppendUvarint(binary.AppendUvarint(frame[:0], uint64(c.version)), uint64(c.millis))
			frame = append(cell.AppendField(frame, c.key), c.value...)
			if err := codec.WriteFrame(w, frame); err != nil {
				return err
			}
		}
		if err := codec.WriteFrame(w, nil); err != nil {
			return err
		}
	}
	return w.Flush()
}

// trimmed returns a generation that will not grow, if the live one is small enough to copy. The original
// fills up during the wait for a release, and finding the few early changes in it then takes a long pass.
func (g *generation) trimmed(owned spans, through uint64, fullBytes int64) generation {
	if g.bytes > fullBytes/16 {
		return *g
	}
	copied := generation{number: g.number}
	for c := range g.changes(g.stillNeeded(owned), through) {
		copied.put(c, 0)
	}
	return copied
}

// stillNeeded returns the part of the generation that a snapshot has to store.
func (g *generation) stillNeeded(owned spans) []Floor {
	if g.released != nil {
		select {
		case <-g.released.done:
			return g.released.carried
		default:
		}
	}
	return owned.needed(nil)
}

// Restore changes nothing unless the whole snapshot reads.
func (m *machine) Restore(from io.Reader) error { return m.restore(from, m.put) }

func (m *machine) restore(from io.Reader, put func(*generation, change)) error {
	r := bufio.NewReader(from)
	contents, err := readManifest(r)
	if err != nil {
		return err
	}
	state := State{index: contents.Index, term: contents.Term, lifted: contents.Lifted, spans: contents.Spans, live: generation{number: contents.Live}}
	for i, through := range contents.Seals {
		state.sealed = append(state.sealed, generation{
			number:  contents.Live - uint64(len(contents.Seals)-i),
			through: through, released: &releaseNotice{done: make(chan struct{})},
		})
	}
	for g := range state.generations {
		if err := restoreGeneration(r, g, put); err != nil {
			return err
		}
	}
	if err := codec.ExpectEnd(r); err != nil {
		return err
	}
	m.next, m.sessions, m.loggedBytes = state, newSessions(contents.Horizon, contents.Sessions), 0
	m.publish()
	m.reshaped.Notify()
	return nil
}

func readManifest(r *bufio.Reader) (manifest, error) {
	if err := codec.ExpectFormat(r, "journal snapshot", snapshotFormat); err != nil {
		return manifest{}, err
	}
	frame, err := codec.ReadFrame(r, nil)
	if err != nil {
		return manifest{}, err
	}
	contents, err := codec.Unmarshal[manifest](frame)
	for _, one := range contents.Sessions {
		if one == nil {
			return manifest{}, errMalformedSnapshot
		}
	}
	return contents, err
}

func restoreGeneration(r *bufio.Reader, g *generation, put func(*generation, change)) error {
	var (
		frame []byte
		entry cell.Entry
		err   error
	)
	for {
		if frame, err = codec.ReadFrame(r, frame); err != nil || len(frame) == 0 {
			return err
		}
		c, ok := parseChange(frame)
		if !ok {
			return errMalformedSnapshot
		}
		if err := entry.Parse(c.key, c.value); err != nil {
			return fmt.Errorf("%w: %w", errMalformedSnapshot, err)
		}
		put(g, c)
	}
}

func parseChange(frame []byte) (change, bool) {
	v, used := binary.Uvarint(frame)
	if used <= 0 {
		return change{}, false
	}
	millis, more := binary.Uvarint(frame[used:])
	if more <= 0 {
		return change{}, false
	}
	key, value, ok := cell.CutField(frame[used+more:])
	return change{key: key, value: value, version: version(v), millis: int64(millis)}, ok
}
