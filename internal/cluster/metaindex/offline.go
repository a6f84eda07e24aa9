package metaindex

import (
	"io"

	"github.com/spillway-db/spillway/metadata"
)

// ReadSnapshot returns the state in a stopped replica's snapshot.
func ReadSnapshot(from io.Reader) (*metadata.State, error) {
	m := newMachine()
	err := m.Restore(from)
	return m.state(), err
}

// ReadChange returns the change in one of its log entries. It took effect only if it follows the revision
// that the entries before it had reached.
func ReadChange(data []byte) (*metadata.Change, error) {
	decoded, err := decodeEntry(data)
	return decoded.Change, err
}
