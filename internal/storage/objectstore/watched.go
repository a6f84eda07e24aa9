package objectstore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
)

const (
	// probeEvery, with health.HangLimit, is how soon an idle node notices that the store has stopped answering.
	probeEvery = 15 * time.Second
	// probeAgain follows a failure, of a probe or of any other call.
	probeAgain = time.Second
)

// Watched is a Store that reports its failures as problems of the node. Reads of open objects are left
// unwatched, since they are the hot path and the probe makes one. So are listings, which may rightly be slow.
type Watched struct {
	Store
	board *health.Board
	// hangs and fails are its two topics, and next is the advice for both.
	hangs, fails health.Topic
	next         string
	suspect      notify.Nudge
	// proof is the probe's object while that is in the store. Only Probe uses it.
	proof string
}

// Watch returns store, watched. role is what messages call it, such as "the segment store".
func Watch(store Store, role string, board *health.Board) *Watched {
	name := role + " " + store.Location()
	next := "Make sure that it is mounted, has room, and lets the node's user read, write and delete."
	if strings.HasPrefix(store.Location(), s3Scheme) {
		next = "Make sure that the S3 endpoint is in reach, and that the node's credentials may get, put, list and delete."
	}
	return &Watched{
		Store: store, board: board, suspect: notify.NewNudge(), next: next + " Work resumes by itself.",
		hangs: health.Topic{Kind: health.Store, Subject: name + " does not answer"},
		fails: health.Topic{Kind: health.Store, Subject: name + " is failing"},
	}
}

// begin starts to watch a call. Its result takes the call's error, and returns it.
func (w *Watched) begin(what string) func(error) error {
	done := w.board.Watch(w.hangs, what, w.next)
	return func(err error) error {
		if done(); errors.Is(err, ErrUnavailable) {
			w.suspect.Send()
		}
		return err
	}
}

// Prepare implements Store.
func (w *Watched) Prepare(ctx context.Context) error {
	end := w.begin("the first request")
	return end(w.Store.Prepare(ctx))
}

// Create implements Store.
func (w *Watched) Create(ctx context.Context, name string) (Upload, error) {
	what := "the upload of " + name
	end := w.begin(what)
	upload, err := w.Store.Create(ctx, name)
	if end(err) != nil {
		return nil, err
	}
	return watchedUpload{upload, w, what}, nil
}

// Open implements Store.
func (w *Watched) Open(ctx context.Context, name string) (Object, error) {
	end := w.begin("the opening of " + name)
	object, err := w.Store.Open(ctx, name)
	return object, end(err)
}

// OpenUncached implements Store.
func (w *Watched) OpenUncached(ctx context.Context, name string) (Object, error) {
	end := w.begin("the opening of " + name)
	object, err := w.Store.OpenUncached(ctx, name)
	return object, end(err)
}

// Delete implements Store.
func (w *Watched) Delete(ctx context.Context, name string) error {
	end := w.begin("the deletion of " + name)
	return end(w.Store.Delete(ctx, name))
}

type watchedUpload struct {
	Upload
	store *Watched
	what  string
}

func (u watchedUpload) Write(p []byte) (int, error) {
	end := u.store.begin(u.what)
	written, err := u.Upload.Write(p)
	return written, end(err)
}

func (u watchedUpload) Commit() error {
	end := u.store.begin(u.what)
	return end(u.Upload.Commit())
}

// Probe writes, reads and deletes a tiny object now and then, until ctx ends, so that an outage is
// known before anything needs the store.
func (w *Watched) Probe(ctx context.Context) {
	for rest := probeEvery; notify.Wait(ctx, w.suspect, notify.Beat(rest)) == nil; {
		done := w.board.Watch(w.hangs, "a test of writing, reading and deleting", w.next)
		err := w.probe(ctx)
		done()
		w.board.Report(w.fails, err, w.next)
		if rest = probeEvery; err != nil {
			rest = probeAgain
		}
		// However many calls fail, they cause one probe in this time.
		if notify.Wait(ctx, nil, probeAgain) != nil {
			return
		}
	}
}

// probe leaves at most one object in a store that refuses deletes. Purge removes it after a crash.
func (w *Watched) probe(ctx context.Context) (err error) {
	var unread error
	if w.proof == "" {
		if w.proof, err = WriteProof(ctx, w.Store); err != nil {
			return fmt.Errorf("cannot write: %w", err)
		}
		if _, err := readNote(ctx, w.Store, proofPrefix+w.proof); err != nil {
			unread = fmt.Errorf("cannot read back what was written: %w", err)
		}
	}
	if err := RemoveProof(ctx, w.Store, w.proof); err != nil {
		return errors.Join(unread, fmt.Errorf("cannot delete: %w", err))
	}
	w.proof = ""
	return unread
}
