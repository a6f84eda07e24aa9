package metaindex

import (
	"context"
	"errors"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

func TestALevelAboveThisReleasesIsRefused(t *testing.T) {
	change := &metadata.Change{Header: metadata.Header{Revision: 1, Federation: metadata.Federation{StoredLevel: metadata.NewestLevel + 1}}}
	m, state := newMachine(), metadata.NewState()
	_, applyErr := m.Apply(1, 1, entry{Change: change}.encode())
	for _, err := range []error{applyErr, installPage(state, codec.Marshal(change))} {
		if err == nil || !strings.Contains(err.Error(), "upgrade spillway") || m.state().Revision+state.Revision > 0 {
			t.Errorf("got %v", err)
		}
	}
}

func TestUnimplementedIsARefusalUnlessAnEarlierTryMayHaveApplied(t *testing.T) {
	c := new(Client)
	c.link.Store(&link{ctx: t.Context()})
	answer := func(script ...codes.Code) error {
		_, err := call(t.Context(), c, func(context.Context, wire.IndexClient) (none struct{}, err error) {
			err, script = status.Error(script[0], ""), script[1:]
			return none, err
		})
		return err
	}
	if err := answer(codes.Unimplemented); !errors.Is(err, metadata.ErrPrecondition) {
		t.Errorf("a first try: %v", err)
	}
	if err := answer(codes.Unavailable, codes.Unimplemented, codes.OK); err != nil {
		t.Errorf("a later try: %v", err)
	}
}
