//go:build long

package faults

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func TestLongClockThatIsBrieflyAheadLeavesNoMark(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1)
	node, tb := c.Nodes[0], c.createTable()
	awaitWarning := func(wanted bool) {
		insist(c, func(a *admin.Client, ctx context.Context) (admin.Status, error) {
			status, err := a.Status(ctx)
			if err == nil && wanted != slices.ContainsFunc(status.Warnings, func(w admin.Warning) bool { return strings.Contains(w.Problem, "clock has jumped") }) {
				err = fmt.Errorf("the warnings are %q", status.Warnings)
			}
			return status, err
		})
	}
	tb.load(100)
	testutil.Must(t, tb.backUp(c.patience(), node))

	c.setClock(node.Name, 400*24*time.Hour)
	tb.load(100)
	insist(c, tb.compact())
	awaitWarning(true)
	// These cells are dated in the future, and only the node's own correction stores them.
	tb.load(100)
	written := time.Now()
	c.setClock(node.Name, 0)
	tb.load(1)
	awaitWarning(false)

	location := filepath.Dir(c.segmentFiles()[0])
	c.eventually(func() error {
		store, err := objectstore.Open(t.Context(), location, objectstore.Options{})
		testutil.Must(t, err)
		state, _, err := recovery.Latest(t.Context(), store, nil)
		if err = errors.Join(err, store.Close()); err != nil {
			return err
		}
		for service := range state.Services {
			if service.Flushed.Before(written) || service.Flushed.After(time.Now()) {
				return fmt.Errorf("the recovery snapshot holds the writes until %v", service.Flushed)
			}
		}
		for segment := range state.Segments {
			if dated := time.UnixMicro(segment.Written); segment.Refs > 0 && dated.After(time.Now()) {
				return fmt.Errorf("segment %d is dated %v", segment.ID, dated)
			}
		}
		return nil
	})
	tb.finishBackups()
	tb.verify()
}
