package objectstore

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"github.com/spillway-db/spillway/internal/base/notify"
)

// A running node shows itself to whoever can reach its store, even if they cannot reach the node. In a
// directory it holds a shared lock on the marker. A bucket has no locks, so there it answers knocks. Both a
// knock and its answer are named as proofs, which Purge removes if a crash leaves them.
const (
	// PresenceEvery is how often a node renews its lock, or looks for a knock.
	PresenceEvery = 2 * time.Second

	knockName    = proofPrefix + "knock"
	answerPrefix = proofPrefix + "answer-"
)

// TakesLocks reports whether nodes show themselves in a store by a lock, and not by answering knocks.
func TakesLocks(store Store) bool { return !strings.HasPrefix(store.Location(), s3Scheme) }

func markerLock(store Store) *flock.Flock {
	return flock.New(filepath.Join(store.Location(), markerName), flock.SetFlag(os.O_RDONLY))
}

// ShowPresence lets InUse or Knock find this process, until ctx ends. failed is told of each failure.
func ShowPresence(ctx context.Context, store Store, failed func(error)) {
	var (
		held     markerHold
		answered string
	)
	for pause := time.Duration(0); notify.Wait(ctx, nil, pause) == nil; pause = notify.Beat(PresenceEvery) {
		var err error
		if TakesLocks(store) {
			err = held.renew(store)
		} else {
			answered, err = answerKnock(ctx, store, answered)
		}
		if err != nil && ctx.Err() == nil {
			failed(err)
		}
	}
	if err := held.release(); err != nil {
		failed(err)
	}
}

type markerHold struct {
	lock *flock.Flock
	file fs.FileInfo
}

// renew follows the marker if it has been replaced.
func (h *markerHold) renew(store Store) error {
	lock := markerLock(store)
	file, err := os.Stat(lock.Path())
	if err != nil || (h.lock != nil && os.SameFile(file, h.file)) {
		return err
	}
	if locked, err := lock.TryRLock(); !locked {
		return err
	}
	err = h.release()
	h.lock, h.file = lock, file
	return err
}

func (h *markerHold) release() error {
	if h.lock == nil {
		return nil
	}
	return h.lock.Unlock()
}

// InUse reports whether a node holds its lock in a store that takes locks. It changes nothing.
func InUse(store Store) (bool, error) {
	lock := markerLock(store)
	locked, err := lock.TryLock()
	if err != nil {
		return false, unlessAbsent(err)
	}
	return !locked, lock.Unlock()
}

// answerKnock returns the token of the last knock that it has answered.
func answerKnock(ctx context.Context, store Store, answered string) (string, error) {
	token, err := readNote(ctx, store, knockName)
	if errors.Is(err, ErrNotFound) || (err == nil && token == answered) {
		return answered, nil
	}
	if err == nil {
		err = Put(ctx, store, answerPrefix+token, encodeNote(noteVersion, token))
	}
	if err != nil && !errors.Is(err, ErrExists) {
		return answered, err
	}
	return token, nil
}

// Knock reports whether a node answers within limit. It leaves the store as it was.
func Knock(ctx context.Context, store Store, limit time.Duration) (answered bool, err error) {
	token := rand.Text()
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), limit)
		defer cancel()
		err = errors.Join(err, store.Delete(ctx, knockName), store.Delete(ctx, answerPrefix+token))
	}()
	if err := store.Delete(ctx, knockName); err != nil {
		return false, err
	}
	if err := Put(ctx, store, knockName, encodeNote(noteVersion, token)); err != nil {
		return false, err
	}
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); {
		if err := notify.Wait(ctx, nil, PresenceEvery/8); err != nil {
			return false, err
		}
		if _, err := readNote(ctx, store, answerPrefix+token); !errors.Is(err, ErrNotFound) {
			return err == nil, err
		}
	}
	return false, nil
}

// IsKnock reports whether a name is that of a knock or an answer.
func IsKnock(name string) bool { return name == knockName || strings.HasPrefix(name, answerPrefix) }
