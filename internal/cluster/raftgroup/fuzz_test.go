package raftgroup

import (
	"bufio"
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func FuzzLogSegment(f *testing.F) {
	c := newCluster(f, 1, 0)
	c.write("entry", 3, 1)
	salt := c.members["n0"].log.state.current().Salt
	c.stop("n0")
	paths, err := filepath.Glob(filepath.Join(c.path("n0"), "*.wal"))
	testutil.Must(f, err)
	sample, err := os.ReadFile(paths[0])
	testutil.Must(f, err)
	testutil.AddMangled(f, sample[:soundPrefix(sample, salt, 1).bytes])
	f.Fuzz(func(t *testing.T, data []byte) {
		sound := soundPrefix(data, salt, 1)
		if again := soundPrefix(data[:sound.bytes], salt, 1); again != sound {
			t.Fatalf("the sound prefix %+v has the sound prefix %+v", sound, again)
		}
		latestBatch(data, salt, 0)
	})
}

func FuzzEntry(f *testing.F) {
	var sample bytes.Buffer
	testutil.Must(f, new(entryCodec).Encode(&raft.Log{Index: 7, Term: 2, Data: []byte("data")}, &sample))
	testutil.AddMangled(f, sample.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		var entry raft.Log
		if new(entryCodec).Decode(data, &entry) != nil {
			return
		}
		var again bytes.Buffer
		testutil.Must(t, (&entryCodec{batch: entryBatch(data)}).Encode(&entry, &again))
		if !bytes.Equal(again.Bytes(), data) {
			t.Fatalf("%x was read as %x", data, again.Bytes())
		}
	})
}

// FuzzRecords puts a good checksum on its input, to reach what lies behind that.
func FuzzRecords(f *testing.F) {
	var message, state bytes.Buffer
	testutil.Must(f, writeRecord(&message, request{Kind: kindAppend, Term: 1, Entries: []entryHeader{{Term: 1}}, Snapshot: &snapshotHeader{Index: 1}}))
	testutil.Must(f, writeRecord(&state, storedState{Stable: map[string][]byte{"term": {1}}, Segments: []storedSegment{{ID: 1}}, Witness: &witness{}}))
	testutil.AddMangled(f, message.Bytes()[frameHeaderBytes:], state.Bytes()[frameHeaderBytes:])
	f.Fuzz(func(t *testing.T, data []byte) {
		var framed bytes.Buffer
		_, err := writeFrame(&framed, 0, data)
		testutil.Must(t, err)
		if _, err := readRecord[storedState](bytes.NewReader(framed.Bytes())); len(data) > 0 && errors.Is(err, ErrDamaged) {
			t.Fatalf("a record that passes its checksum counts as damaged: %v", err)
		}
		if ask, err := readRecord[request](&framed); err == nil {
			if entries, err := readEntries(bufio.NewReader(&framed), &ask); err == nil && len(entries) > 0 {
				t.Fatal("entries were read from nothing")
			}
		}
	})
}
