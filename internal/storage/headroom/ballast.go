package headroom

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
)

// ballastBytes is enough for the small files that replicas replace in order to hold an election.
const ballastBytes = 512 << 10

// Ballast is the path of a file that holds space back from other programs, to be given up when one of
// them has taken all the rest. Its contents mean nothing.
type Ballast string

// Fill makes the file, unless it is there.
func (b Ballast) Fill() error {
	if info, err := os.Stat(string(b)); err == nil && info.Size() == ballastBytes {
		return nil
	}
	// Zeroes would take no space on a file system that compresses.
	noise := make([]byte, ballastBytes)
	rand.Read(noise)
	if err := os.WriteFile(string(b), noise, 0o600); err != nil {
		return errors.Join(err, b.Drop())
	}
	return nil
}

// Drop frees the space.
func (b Ballast) Drop() error {
	if err := os.Remove(string(b)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
