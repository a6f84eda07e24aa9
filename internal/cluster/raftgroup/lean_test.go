package raftgroup

import (
	"bytes"
	"errors"
	"testing"

	"github.com/hashicorp/raft-wal/fs"
	"github.com/hashicorp/raft-wal/segment"
	"github.com/hashicorp/raft-wal/types"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestFullLogFileIsReadWithoutItsWriter(t *testing.T) {
	files := segment.NewFiler(t.TempDir(), fs.New())
	info := types.SegmentInfo{ID: 1, BaseIndex: 5, MinIndex: 5, SizeLimit: largeAppendBytes, Codec: entryCodecID}
	writer, err := files.Create(info)
	testutil.Must(t, err)
	lean := &leanWriter{info: info, open: files.Open, writer: writer, reader: writer}
	entries := []types.LogEntry{{Index: 5, Data: []byte("small")}, {Index: 6, Data: bytes.Repeat([]byte("large"), largeAppendBytes)}}
	for i, entry := range entries {
		testutil.Must(t, lean.Append([]types.LogEntry{entry}))
		sealed, _, err := lean.Sealed()
		if testutil.Must(t, err); sealed != (i == 1) || (lean.writer == nil) != sealed || lean.LastIndex() != entry.Index {
			t.Fatalf("after entry %d: sealed is %t, the writer %v and the last index %d", entry.Index, sealed, lean.writer != nil, lean.LastIndex())
		}
	}
	for _, entry := range entries {
		read, err := lean.GetLog(entry.Index)
		if testutil.Must(t, err); !bytes.Equal(read.Bs, entry.Data) {
			t.Errorf("entry %d came back wrong", entry.Index)
		}
	}
	if _, err := lean.GetLog(7); !errors.Is(err, types.ErrNotFound) || !errors.Is(lean.Append(entries), types.ErrSealed) {
		t.Errorf("a read past the end got %v, or the full file took more", err)
	}
	testutil.Must(t, lean.Close())
}
