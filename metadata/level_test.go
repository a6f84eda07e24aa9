package metadata

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/base/codec"
)

func TestLevelOneIsEncodedAsTheFirstReleaseDid(t *testing.T) {
	type released struct {
		ID       string `cbor:"1,keyasint"`
		Segments string `cbor:"2,keyasint"`
		Replicas int    `cbor:"3,keyasint"`
	}
	got := codec.Marshal(Federation{ID: "f", Segments: "s", Replicas: 3, StoredLevel: Level1.Stored()})
	if want := codec.Marshal(released{"f", "s", 3}); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestAFeatureAboveTheLevelIsRefusedWithTheWayOut(t *testing.T) {
	state := NewState()
	if err := state.Require(Level1, "a table"); err != nil {
		t.Error(err)
	}
	if err := state.Require(Level2, "history"); !errors.Is(err, ErrPrecondition) || !strings.Contains(err.Error(), "spillway upgrade finish") {
		t.Errorf("at level 1: %v", err)
	}
	state.Federation.StoredLevel = Level2.Stored()
	if err := state.Require(Level2, "history"); err != nil {
		t.Error(err)
	}
}
