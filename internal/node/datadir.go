package node

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/gofrs/flock"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/durable"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/metadata"
)

// The parts of a data directory.
const (
	lockFile     = "LOCK"
	identityFile = "IDENTITY"
	ballastFile  = "BALLAST"
	indexDir     = "index"
	journalsDir  = "journals"
	segmentsDir  = "segments"
	cacheDir     = "cache"
)

// The identity file is a line that names its format, an identity in CBOR, and a CRC-32C of both. The
// format is the directory's level, since that is the first thing that every release checks.
const identityHeader = "spillway data directory, format %d\n"

const wantWritable = "give --data a directory that this user can write to"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// identity is what a node must know before it can reach the metadata index.
type identity struct {
	Node       metadata.NodeID `cbor:"1,keyasint"`
	Name       string          `cbor:"2,keyasint"`
	Federation string          `cbor:"3,keyasint"`
	// Segments is empty if the store is inside this directory, which may then be moved.
	Segments string `cbor:"4,keyasint,omitempty"`
	Stage    stage  `cbor:"5,keyasint"`
	// Peers and Voters are where to look for the federation after a restart.
	Peers  map[metadata.NodeID]string `cbor:"6,keyasint,omitempty"`
	Voters []metadata.NodeID          `cbor:"7,keyasint,omitempty"`
	// Recovered says that the node founds its federation from a seed, and must not found an empty one.
	Recovered bool `cbor:"8,keyasint,omitempty"`
	// Names lets the logs of a restart name the peers that the index is waiting for.
	Names map[metadata.NodeID]string `cbor:"9,keyasint,omitempty"`
}

// newIdentity returns that of a new directory. One that founds a federation also makes up its id.
func newIdentity(first stage) *identity {
	id := strings.ToLower(rand.Text())
	made := &identity{Node: metadata.NodeID(id), Name: "node-" + id[:6], Stage: first}
	if first == founding {
		made.Federation = strings.ToLower(rand.Text())
	}
	return made
}

// stage lets a first start that was cut short be repeated, and no later start repeat it.
type stage string

const (
	founding stage = "founding"
	joining  stage = "joining"
	member   stage = "member"
)

// dataDir is a data directory that this process has locked.
type dataDir struct {
	path string
	lock *flock.Flock

	// mu guards the identity file, and what it holds.
	mu    sync.Mutex
	level metadata.Level
	// saved is the identity in CBOR, or nil if the directory has none.
	saved []byte
}

func openDataDir(ctx context.Context, path string) (*dataDir, error) {
	path, err := filepath.Abs(path)
	if err == nil {
		err = durable.MkdirAll(path)
	}
	if err != nil {
		return nil, fmt.Errorf("create the data directory: %w; %s", err, wantWritable)
	}
	if err := checkNotMistaken(ctx, path); err != nil {
		return nil, err
	}
	dir := &dataDir{path: path, lock: flock.New(filepath.Join(path, lockFile))}
	locked, err := dir.lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("lock the data directory %s: %w; %s", path, err, wantWritable)
	}
	if !locked {
		return nil, fmt.Errorf("another spillway process is using %s; stop it, or give this one its own --data", path)
	}
	return dir, nil
}

// checkNotMistaken refuses the directories that people give in place of a node's. Starting afresh in one
// would look as if the data were gone.
func checkNotMistaken(ctx context.Context, path string) error {
	// An error here is met again, and reported, when the directory is locked or loaded.
	if _, err := os.Stat(filepath.Join(path, identityFile)); !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if below, err := fs.Glob(os.DirFS(path), "*/"+identityFile); err == nil && len(below) > 0 {
		return fmt.Errorf("%s is no node's data directory, but holds one; give --data %s, or a new directory for a new node",
			path, filepath.Join(path, filepath.Dir(below[0])))
	}
	store, err := objectstore.Open(ctx, path, objectstore.Options{})
	if err != nil {
		return err
	}
	if _, unmarked := objectstore.Owner(ctx, store); unmarked == nil {
		err = fmt.Errorf("%s is a segment store; name it in --segments, and give --data a directory of this node's own", path)
	}
	return errors.Join(err, store.Close())
}

func (d *dataDir) Close() error { return d.lock.Unlock() }

func (d *dataDir) join(name string) string { return filepath.Join(d.path, name) }

func (d *dataDir) groupDir(id metadata.ServiceID) string {
	if id == metadata.IndexGroup {
		return d.join(indexDir)
	}
	return filepath.Join(d.path, journalsDir, strconv.FormatUint(uint64(id), 10))
}

// groups returns the raft groups that have replicas here.
func (d *dataDir) groups() ([]metadata.ServiceID, error) {
	var found []metadata.ServiceID
	if _, err := os.Stat(d.join(indexDir)); err == nil {
		found = append(found, metadata.IndexGroup)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	entries, err := os.ReadDir(d.join(journalsDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		// Other names are replicas half made or half deleted, which raftgroup tidies.
		if id, err := strconv.ParseUint(entry.Name(), 10, 64); err == nil {
			found = append(found, metadata.ServiceID(id))
		}
	}
	return found, nil
}

// load returns the directory's identity, or nil if it is new.
func (d *dataDir) load() (*identity, error) {
	path := d.join(identityFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		groups, err := d.groups()
		if err == nil && len(groups) > 0 {
			err = d.lostIdentity(fmt.Sprintf("%s holds a node's data but no %s file", d.path, identityFile))
		}
		return nil, err
	}
	if err != nil {
		return nil, err
	}
	var format metadata.Level
	if _, err := fmt.Sscanf(string(data), identityHeader, &format); err == nil && format > metadata.NewestLevel {
		return nil, fmt.Errorf("%s has data directory format %d, and this release reads format %d; upgrade spillway", d.path, format, metadata.NewestLevel)
	}
	end := max(len(data)-crc32.Size, 0)
	body, headed := bytes.CutPrefix(data[:end], fmt.Appendf(nil, identityHeader, max(format, metadata.Level1)))
	if !headed || binary.BigEndian.Uint32(data[end:]) != crc32.Checksum(data[:end], castagnoli) {
		return nil, d.lostIdentity(path + " is damaged")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.level, d.saved = format, body
	loaded, err := codec.Unmarshal[identity](body)
	return &loaded, err
}

func (d *dataDir) save(id *identity) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.saved == nil {
		// The marks of a node that was here before would make the new one's replicas look like older copies.
		if err := os.RemoveAll(d.join(highWaterDir)); err != nil {
			return err
		}
	}
	d.saved = codec.Marshal(id)
	return d.write(d.saved, max(d.level, metadata.Level1))
}

// write needs mu.
func (d *dataDir) write(body []byte, level metadata.Level) error {
	data := append(fmt.Appendf(nil, identityHeader, level), body...)
	return durable.WriteFile(d.join(identityFile), binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli)))
}
