package raftgroup

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/hashicorp/raft"
	"github.com/hashicorp/raft-wal/segment"

	"github.com/spillway-db/spillway/metadata"
)

// Entry locates an intact entry in a stopped replica's log.
type Entry struct {
	metadata.Position
	// Command says that the entry is for the machine, and not raft's own.
	Command bool
	// Unsure says that a later leader may have put another entry in its place.
	Unsure bool

	// voters is set in a change of members.
	voters []metadata.NodeID
	// sum is the checksum of the data alone, which is the same in every replica.
	sum  uint32
	path string
	// offset and size are those of the data.
	offset, size int
}

func find(entries []Entry, index uint64) (int, bool) {
	return slices.BinarySearchFunc(entries, index, func(e Entry, index uint64) int { return cmp.Compare(e.Index, index) })
}

// EntryReader reads the data of entries, and keeps one file open. The zero value is ready.
type EntryReader struct{ file *os.File }

// Read returns an entry's data, in a new slice.
func (r *EntryReader) Read(entry Entry) (data []byte, err error) {
	if r.file == nil || r.file.Name() != entry.path {
		if err := r.Close(); err != nil {
			return nil, err
		}
		if r.file, err = os.Open(entry.path); err != nil {
			return nil, err
		}
	}
	data = make([]byte, entry.size)
	if _, err := r.file.ReadAt(data, int64(entry.offset)); err != nil {
		return nil, fmt.Errorf("read entry %d of %s: %w", entry.Index, entry.path, err)
	}
	if crc32.Checksum(data, castagnoli) != entry.sum {
		return nil, fmt.Errorf("entry %d of %s has changed while it was being read", entry.Index, entry.path)
	}
	return data, nil
}

// Close closes the file.
func (r *EntryReader) Close() error {
	if r.file == nil {
		return nil
	}
	file := r.file
	r.file = nil
	return file.Close()
}

// logFileRemains is one of the log's files.
type logFileRemains struct {
	path     string
	base, id uint64
	data     []byte
}

// readLog goes by the files that are there, since the state may be missing or older than they are. It
// returns an index that the log is known to have reached.
func (r *Remains) readLog(dir string, state *storedState) (reached uint64, err error) {
	files, err := listLogFiles(dir)
	if err != nil {
		return 0, err
	}
	var salts []uint32
	if state != nil {
		salts = append(salts, state.Salt)
	}
	// A replica that has only been prepared has no log file yet.
	r.Whole = state != nil && state.Witness == nil
	for _, file := range files {
		if file.data, err = readPastBadSectors(file.path); err != nil {
			return 0, err
		}
		var entries []Entry
		if entries, salts, err = file.entries(salts); err != nil {
			return 0, err
		}
		r.Whole = file.endsWell(entries)
		// A later file takes over from its base, even if it is empty: that is how a tail is cut off.
		kept, _ := find(r.Entries, file.base)
		r.Entries, reached = append(r.Entries[:kept], state.clip(file.id, entries)...), file.base-1
	}
	for i := 1; i < len(r.Entries); i++ {
		if first, last := r.Entries[i-1].Index+1, r.Entries[i].Index-1; first == last {
			r.note("entry %d of the log in %s is unreadable", first, dir)
		} else if first < last {
			r.note("entries %d to %d of the log in %s are unreadable", first, last, dir)
		}
	}
	if state != nil && state.Witness != nil {
		if len(files) == 0 || files[len(files)-1].id < state.Witness.Segment {
			r.Whole = false
		} else if files[len(files)-1].id == state.Witness.Segment {
			reached = max(reached, state.Witness.Through)
		}
	}
	if !r.Whole {
		r.note("the end of the log in %s is damaged, or was being written", dir)
	}
	return reached, nil
}

// clip drops the entries of a file that the log had cut off.
func (s *storedState) clip(id uint64, entries []Entry) []Entry {
	if s == nil {
		return entries
	}
	for _, stored := range s.Segments {
		if stored.ID == id && stored.Sealed {
			end, _ := find(entries, stored.Max+1)
			return entries[:end]
		}
	}
	return entries
}

// listLogFiles returns them in the order in which they were made.
func listLogFiles(dir string) (files []logFileRemains, err error) {
	names, err := os.ReadDir(dir)
	for _, name := range names {
		file := logFileRemains{path: filepath.Join(dir, name.Name())}
		if _, err := fmt.Sscanf(name.Name(), "%020d-%016x", &file.base, &file.id); err == nil && file.base > 0 && filepath.Ext(file.path) == logSuffix {
			files = append(files, file)
		}
	}
	slices.SortFunc(files, func(a, b logFileRemains) int { return cmp.Compare(a.id, b.id) })
	return files, err
}

// readPastBadSectors reads a file, with ones in place of the pages that the disk cannot read.
func readPastBadSectors(path string) (data []byte, err error) {
	if data, err = os.ReadFile(path); !errors.Is(err, syscall.EIO) {
		return data, err
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	data = slices.Repeat([]byte{0xff}, int(info.Size()))
	for at := 0; at < len(data); at += pageBytes {
		_, err := file.ReadAt(data[at:min(at+pageBytes, len(data))], int64(at))
		if err != nil && !errors.Is(err, syscall.EIO) && !errors.Is(err, io.EOF) {
			return nil, err
		}
	}
	return data, nil
}

// entries returns the file's intact entries under whichever salt it has, and adds that to salts.
func (f *logFileRemains) entries(salts []uint32) ([]Entry, []uint32, error) {
	for _, salt := range salts {
		if entries, err := f.scan(salt); len(entries) > 0 || err != nil {
			return entries, salts, err
		}
	}
	salt, found := f.deduceSalt()
	if !found {
		return nil, salts, nil
	}
	entries, err := f.scan(salt)
	return entries, append(salts, salt), err
}

// candidate returns what would be the stored entry at an offset, if its header suits this file. What a
// reused file held before does not.
func (f *logFileRemains) candidate(at int) []byte {
	body := f.data[at+walFrameBytes:]
	length := int64(binary.LittleEndian.Uint32(f.data[at+4:]))
	if length < entryHeaderBytes || length > int64(len(body)) {
		return nil
	}
	if index := entryIndex(body); index < f.base || index-f.base > maxSegmentBytes/entryHeaderBytes || entryBatch(body) > index {
		return nil
	}
	return body[:length]
}

func aligned(bytes int) int { return (bytes + walFrameBytes - 1) / walFrameBytes * walFrameBytes }

// scan trusts no frame to lead to the next. An entry counts if it passes its own checksum.
func (f *logFileRemains) scan(salt uint32) (entries []Entry, err error) {
	for at := walHeaderBytes; at+walFrameBytes <= len(f.data); at += walFrameBytes {
		stored := f.candidate(at)
		if !entryIntact(salt, stored) {
			continue
		}
		if err := checkVersion(stored[4]); err != nil {
			return nil, fmt.Errorf("%s: %w", f.path, err)
		}
		kind, data := raft.LogType(stored[5]), stored[entryHeaderBytes:]
		entry := Entry{
			Position: metadata.Position{Index: entryIndex(stored), Term: binary.LittleEndian.Uint64(stored[14:])},
			Command:  kind == raft.LogCommand, sum: crc32.Checksum(data, castagnoli),
			path: f.path, offset: at + walFrameBytes + entryHeaderBytes, size: len(data),
		}
		if kind == raft.LogConfiguration {
			entry.voters = votersIn(data)
		}
		if len(entries) == 0 || entry.Index > entries[len(entries)-1].Index {
			entries = append(entries, entry)
		}
		at += aligned(len(stored))
	}
	return entries, nil
}

// endsWell reports whether the entries are followed by what ends a log: a commit frame, and then zeros.
// In a full file an index follows, and the log goes on in the next.
func (f *logFileRemains) endsWell(entries []Entry) bool {
	if len(entries) == 0 {
		// The header is written with the first batch.
		return len(f.data) >= walHeaderBytes+walFrameBytes && isZero(f.data[:walHeaderBytes+walFrameBytes]) && !f.hasFrames()
	}
	last := entries[len(entries)-1]
	rest := f.data[min(aligned(last.offset+last.size), len(f.data)):]
	return len(rest) >= 2*walFrameBytes && !isZero(rest[:walFrameBytes]) && isZero(rest[walFrameBytes:2*walFrameBytes])
}

func (f *logFileRemains) hasFrames() bool {
	for at := walHeaderBytes; at+walFrameBytes <= len(f.data); at += walFrameBytes {
		if f.data[at] == segment.FrameEntry && f.candidate(at) != nil {
			return true
		}
	}
	return false
}

// deduceSalt finds the salt that the state file held. Each entry implies one, which is believed if a
// second entry agrees, or if the checksum of the file's first batch vouches for the entry.
func (f *logFileRemains) deduceSalt() (uint32, bool) {
	implied := make(map[uint32]uint64)
	for at := walHeaderBytes; at+walFrameBytes <= len(f.data); at += walFrameBytes {
		stored := f.candidate(at)
		if f.data[at] != segment.FrameEntry || stored == nil {
			continue
		}
		salt := seedOf(binary.LittleEndian.Uint32(stored), stored[4:])
		if index, seen := implied[salt]; (seen && index != entryIndex(stored)) || (at == walHeaderBytes && f.commitsAt(at+walFrameBytes+aligned(len(stored)))) {
			return salt, true
		}
		// Passing over the entry keeps a user's data from being taken for others.
		implied[salt], at = entryIndex(stored), at+aligned(len(stored))
	}
	return 0, false
}

func (f *logFileRemains) commitsAt(at int) bool {
	return at+walFrameBytes <= len(f.data) && f.data[at] == segment.FrameCommit &&
		binary.LittleEndian.Uint32(f.data[at+4:]) == crc32.Checksum(f.data[:at], castagnoli)
}

// seedOf runs a CRC-32C backwards. The top bytes of its table all differ, so each step can be undone.
func seedOf(sum uint32, data []byte) uint32 {
	var byTop [256]byte
	for i, value := range castagnoli {
		byTop[value>>24] = byte(i)
	}
	crc := ^sum
	for _, b := range slices.Backward(data) {
		i := byTop[crc>>24]
		crc = (crc^castagnoli[i])<<8 | uint32(i^b)
	}
	return ^crc
}
