package bigtableapi

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/query/mutation"
	"github.com/spillway-db/spillway/metadata"
)

// smallBatch is room for a write of usual size.
type smallBatch [4 << 10]byte

var smallBatches = sync.Pool{New: func() any { return new(smallBatch) }}

func (s *dataServer) MutateRow(ctx context.Context, request *bigtablepb.MutateRowRequest) (*bigtablepb.MutateRowResponse, error) {
	row, mutations, response := request.GetRowKey(), request.GetMutations(), &bigtablepb.MutateRowResponse{}
	if !mutation.IsPlain(mutations, request.GetIdempotency()) {
		return response, s.update(ctx, request, writing, response, func(table *metadata.Table) ([]byte, error) {
			return mutation.MutateProgram(table, row, mutations, request.GetIdempotency())
		})
	}
	return response, s.writeRow(ctx, request, writing, func(table *metadata.Table) error {
		lent := smallBatches.Get().(*smallBatch)
		defer smallBatches.Put(lent)
		batch, err := mutation.Append(slices.Grow(lent[:0], mutation.Size(row, mutations)), table, row, mutations)
		if err != nil {
			return err
		}
		if failures := s.Router.Write(ctx, table, batch); failures != nil {
			return failures[0]
		}
		return nil
	})
}

func (s *dataServer) CheckAndMutateRow(ctx context.Context, request *bigtablepb.CheckAndMutateRowRequest) (*bigtablepb.CheckAndMutateRowResponse, error) {
	response := &bigtablepb.CheckAndMutateRowResponse{}
	return response, s.update(ctx, request, transacting, response, func(table *metadata.Table) ([]byte, error) {
		return mutation.ConditionProgram(table, request)
	})
}

func (s *dataServer) ReadModifyWriteRow(ctx context.Context, request *bigtablepb.ReadModifyWriteRowRequest) (*bigtablepb.ReadModifyWriteRowResponse, error) {
	response := &bigtablepb.ReadModifyWriteRowResponse{}
	return response, s.update(ctx, request, transacting, response, func(table *metadata.Table) ([]byte, error) {
		return mutation.ModifyProgram(table, request)
	})
}

type rowRequest interface {
	dataRequest
	GetRowKey() []byte
}

// update has the row's leader run the program that translate makes, and fills response in.
func (s *dataServer) update(ctx context.Context, request rowRequest, need access, response proto.Message, translate func(*metadata.Table) ([]byte, error)) error {
	return s.writeRow(ctx, request, need, func(table *metadata.Table) error {
		program, err := translate(table)
		if err != nil {
			return err
		}
		result, err := s.Router.Update(ctx, table, string(request.GetRowKey()), program)
		if err != nil {
			return err
		}
		if err := proto.Unmarshal(result, response); err != nil {
			return fmt.Errorf("the write was applied, but its result is unreadable: %w", err)
		}
		return nil
	})
}

// writeRow runs write against the request's table, and again for as long as a newer schema could
// change the outcome.
func (s *dataServer) writeRow(ctx context.Context, request dataRequest, need access, write func(*metadata.Table) error) error {
	table, _, err := s.resolve(ctx, request, need)
	if err != nil {
		return err
	}
	for current := (schema{backend: s.backend, table: table}); ; {
		if err = write(current.table); err == nil {
			return nil
		}
		if !current.suspect(err) {
			return s.status(err)
		}
		if err := current.refresh(ctx); err != nil {
			return err
		}
	}
}

// schema follows a table's schema through the attempts at one request.
type schema struct {
	*backend
	table     *metadata.Table
	refreshes int
	// A family that the mirror lacks may just be new, which is worth one round trip to the index.
	needsSync, synced bool
}

// suspect reports whether err may be due to an outdated schema. If so, nothing was applied.
func (s *schema) suspect(err error) bool {
	if status.Code(err) == codes.NotFound && !s.synced {
		s.needsSync = true
		return true
	}
	return errors.Is(err, metadata.ErrConflict)
}

func (s *schema) refresh(ctx context.Context) error {
	name := s.table.Name
	if s.refreshes++; s.refreshes == maxAttempts {
		// Unlike ABORTED, every client retries this for writes, and nothing has been applied.
		return status.Errorf(codes.Unavailable, "the schema of %s keeps changing", name)
	}
	if s.needsSync && !s.synced {
		s.synced = true
		if err := s.Index.Sync(ctx); err != nil {
			return s.status(err)
		}
	}
	// By id: a table that has since taken the name is not the one that this write was meant for.
	if s.table = s.Index.State().Table(s.table.ID); s.table == nil {
		return tables.missing(name)
	}
	return nil
}
