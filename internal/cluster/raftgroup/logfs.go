package raftgroup

import (
	"os"
	"path/filepath"

	"github.com/hashicorp/raft-wal/fs"
	"github.com/hashicorp/raft-wal/types"

	"github.com/spillway-db/spillway/internal/base/durable"
)

// logFS is raft-wal's file system, except that a sync of an existing file leaves out its times.
type logFS struct{ fs.FS }

func newLogFS() types.VFS { return new(logFS) }

func (*logFS) OpenWriter(dir, name string) (types.WritableFile, error) {
	file, err := os.OpenFile(filepath.Join(dir, name), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	return logFile{file}, nil
}

type logFile struct{ *os.File }

func (f logFile) Sync() error { return durable.SyncData(f.File) }
