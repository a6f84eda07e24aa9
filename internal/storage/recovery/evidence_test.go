package recovery

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// beginBuild registers a segment, and returns its record.
func (w *world) beginBuild() *metadata.Segment {
	w.do(metadata.Command{Lead: &metadata.Lead{Group: w.service, Node: "a", Term: 1}})
	begun := w.do(metadata.Command{Begin: &metadata.Begin{Action: metadata.Build, Service: w.service, Term: 1, Segments: 1}})
	return w.state.Segment(begun.Segments[0])
}

func (w *world) observe() *Evidence {
	evidence, err := Observe(w.t.Context(), w, "f")
	testutil.Must(w.t, err)
	return evidence
}

func (w *world) judge(evidence *Evidence, state *metadata.State) error {
	return evidence.Judge(w.t.Context(), state, func(context.Context) (*metadata.State, error) { return w.State(), nil })
}

func TestCorrectedDateIsNotAnotherHistory(t *testing.T) {
	w := newWorld(t)
	truth := w.now
	w.now = truth.Add(time.Hour)
	misdated := *w.beginBuild()
	w.expect("under a clock that is ahead", true)
	evidence, before := w.observe(), w.State()

	w.now = truth
	w.do(metadata.Command{Expire: &metadata.Expire{}})
	if w.state.Segment(misdated.ID).Written >= misdated.Written {
		t.Fatal("the date was not corrected")
	}
	testutil.Must(t, w.judge(evidence, w.State()))

	// The snapshot may just as well be the later of the two.
	w.createTable()
	w.expect("after the correction", true)
	testutil.Must(t, w.judge(evidence, before))
}

func TestIndexThatRanOnFromAnOlderCopyHasDiverged(t *testing.T) {
	for name, apart := range map[string]time.Duration{"just after": time.Second, "long after": time.Hour, "just before": -time.Second} {
		w, other := newWorld(t), newWorld(t)
		w.beginBuild()
		w.expect("in one history", true)
		other.now = other.now.Add(apart)
		other.beginBuild()
		other.createTable()
		if err := w.judge(w.observe(), other.State()); !errors.Is(err, ErrDiverged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// overtaken is a store in which something happens between a listing and the next read.
type overtaken struct {
	objectstore.Store
	between func()
}

func (o *overtaken) OpenUncached(ctx context.Context, name string) (objectstore.Object, error) {
	between := o.between
	o.between = func() {}
	between()
	return o.Store.OpenUncached(ctx, name)
}

func TestVerdictOutlastsASnapshotThatIsReplaced(t *testing.T) {
	w := newWorld(t)
	w.expect("at first", true)
	evidence, err := Observe(t.Context(), &overtaken{w, func() { w.createTable(); w.expect("meanwhile", true) }}, "f")
	testutil.Must(t, err)
	testutil.Must(t, w.judge(evidence, w.State()))
}
