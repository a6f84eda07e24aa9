package metadata

import (
	"fmt"
	"time"

	"github.com/spillway-db/spillway/partition"
)

// Command is one atomic update. Exactly one field is set.
type Command struct {
	Found         *Found         `cbor:"1,keyasint,omitempty"`
	Register      *Register      `cbor:"2,keyasint,omitempty"`
	SetStanding   *SetStanding   `cbor:"3,keyasint,omitempty"`
	OpenService   *OpenService   `cbor:"4,keyasint,omitempty"`
	RetireService *RetireService `cbor:"5,keyasint,omitempty"`
	Lead          *Lead          `cbor:"6,keyasint,omitempty"`
	SetMembers    *SetMembers    `cbor:"7,keyasint,omitempty"`
	MarkFlushed   *MarkFlushed   `cbor:"8,keyasint,omitempty"`
	ClaimBalancer *ClaimBalancer `cbor:"9,keyasint,omitempty"`
	PauseBalancer *PauseBalancer `cbor:"10,keyasint,omitempty"`
	MarkDamaged   *MarkDamaged   `cbor:"40,keyasint,omitempty"`
	RaiseLevel    *RaiseLevel    `cbor:"50,keyasint,omitempty"`

	CreateTable *CreateTable `cbor:"11,keyasint,omitempty"`
	UpdateTable *UpdateTable `cbor:"12,keyasint,omitempty"`
	DeleteTable *DeleteTable `cbor:"13,keyasint,omitempty"`

	Begin  *Begin  `cbor:"14,keyasint,omitempty"`
	Commit *Commit `cbor:"15,keyasint,omitempty"`
	Abort  *Abort  `cbor:"16,keyasint,omitempty"`

	Condemn *Condemn `cbor:"17,keyasint,omitempty"`
	Forget  *Forget  `cbor:"18,keyasint,omitempty"`

	Reserve *Reserve `cbor:"19,keyasint,omitempty"`
	Renew   *Renew   `cbor:"20,keyasint,omitempty"`
	Expire  *Expire  `cbor:"21,keyasint,omitempty"`

	PutProfile    *PutProfile    `cbor:"22,keyasint,omitempty"`
	DeleteProfile *DeleteProfile `cbor:"23,keyasint,omitempty"`
	CreateBackup  *CreateBackup  `cbor:"24,keyasint,omitempty"`
	CopyBackup    *CopyBackup    `cbor:"25,keyasint,omitempty"`
	UpdateBackup  *UpdateBackup  `cbor:"26,keyasint,omitempty"`
	DeleteBackup  *DeleteBackup  `cbor:"27,keyasint,omitempty"`
	RestoreTable  *RestoreTable  `cbor:"28,keyasint,omitempty"`
	BeginImport   *BeginImport   `cbor:"29,keyasint,omitempty"`
	ImportBackup  *ImportBackup  `cbor:"30,keyasint,omitempty"`
}

type decider interface{ decide(t *txn) error }

func (c *Command) deciders() []decider {
	var set []decider
	set = include(set, c.Found)
	set = include(set, c.Register)
	set = include(set, c.SetStanding)
	set = include(set, c.OpenService)
	set = include(set, c.RetireService)
	set = include(set, c.Lead)
	set = include(set, c.SetMembers)
	set = include(set, c.MarkDamaged)
	set = include(set, c.MarkFlushed)
	set = include(set, c.ClaimBalancer)
	set = include(set, c.PauseBalancer)
	set = include(set, c.RaiseLevel)
	set = include(set, c.CreateTable)
	set = include(set, c.UpdateTable)
	set = include(set, c.DeleteTable)
	set = include(set, c.Begin)
	set = include(set, c.Commit)
	set = include(set, c.Abort)
	set = include(set, c.Condemn)
	set = include(set, c.Forget)
	set = include(set, c.Reserve)
	set = include(set, c.Renew)
	set = include(set, c.Expire)
	set = include(set, c.PutProfile)
	set = include(set, c.DeleteProfile)
	set = include(set, c.CreateBackup)
	set = include(set, c.CopyBackup)
	set = include(set, c.UpdateBackup)
	set = include(set, c.DeleteBackup)
	set = include(set, c.RestoreTable)
	set = include(set, c.BeginImport)
	set = include(set, c.ImportBackup)
	return set
}

func include[D interface {
	comparable
	decider
}](set []decider, field D) []decider {
	var unset D
	if field == unset {
		return set
	}
	return append(set, field)
}

// Result is what a command that took effect tells its sender.
type Result struct {
	Revision Revision `cbor:"1,keyasint"`
	// ID names what the command made, where its comment says so.
	ID uint64 `cbor:"2,keyasint,omitempty"`
	// Segments are the names that Begin or BeginImport registered.
	Segments []partition.SegmentID `cbor:"3,keyasint,omitempty"`
}

// Decide works out what command does to the state at time now, without changing the state. Any error
// is a *Refusal.
func (s *State) Decide(command Command, now time.Time) (*Change, Result, error) {
	deciders := command.deciders()
	if len(deciders) != 1 {
		return nil, Result{}, refuse(ErrInvalid, "a command must have one operation, not %d", len(deciders))
	}
	t := &txn{state: s, now: now, change: &Change{Header: s.Header}}
	t.change.Header.Revision++
	t.result.Revision = t.revision()
	if err := deciders[0].decide(t); err != nil {
		return nil, Result{}, err
	}
	if err := t.settleSegments(); err != nil {
		return nil, Result{}, err
	}
	return t.change, t.result, nil
}

// Apply decides command and installs its change.
func (s *State) Apply(command Command, now time.Time) (Result, error) {
	change, result, err := s.Decide(command, now)
	if err == nil {
		s.Install(change)
	}
	return result, err
}

// RefusalKind is a class of Refusal, for errors.Is.
type RefusalKind string

// The kinds of refusal.
const (
	ErrInvalid  RefusalKind = "invalid"
	ErrNotFound RefusalKind = "not found"
	ErrExists   RefusalKind = "already exists"
	// ErrConflict means that a compare-and-swap lost. Deciding afresh may succeed.
	ErrConflict RefusalKind = "conflict"
	// ErrPrecondition means that something else must be done first.
	ErrPrecondition RefusalKind = "precondition failed"
)

func (k RefusalKind) Error() string { return string(k) }

// Refusal is the answer to a command that changed nothing.
type Refusal struct {
	Kind    RefusalKind `cbor:"1,keyasint"`
	Message string      `cbor:"2,keyasint"`
}

func (r *Refusal) Error() string { return r.Message }
func (r *Refusal) Unwrap() error { return r.Kind }

func refuse(kind RefusalKind, format string, args ...any) error {
	return &Refusal{Kind: kind, Message: fmt.Sprintf(format, args...)}
}
