package mutation

import (
	"context"
	"fmt"
	"time"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/internal/query/filter"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// A program is one of these bytes and then a request in wire form, without its table and row. Its
// result is the matching response in wire form.
const (
	mutateProgram byte = iota + 1
	conditionProgram
	modifyProgram
)

// MutateProgram checks a write that is not plain, and encodes it for Evaluate.
func MutateProgram(table *metadata.Table, row []byte, mutations []*bigtablepb.Mutation, idempotency *bigtablepb.Idempotency) ([]byte, error) {
	if err := checkWrite(row, len(mutations), "mutations"); err != nil {
		return nil, err
	}
	if err := checkMutations(table, "mutation", mutations); err != nil {
		return nil, err
	}
	if err := checkIdempotency(idempotency); err != nil {
		return nil, err
	}
	return encodeProgram(mutateProgram, &bigtablepb.MutateRowRequest{Mutations: mutations, Idempotency: idempotency})
}

// ConditionProgram checks a CheckAndMutateRow request, both branches included, and encodes it for
// Evaluate.
func ConditionProgram(table *metadata.Table, request *bigtablepb.CheckAndMutateRowRequest) ([]byte, error) {
	ifTrue, ifFalse := request.GetTrueMutations(), request.GetFalseMutations()
	if err := checkWrite(request.GetRowKey(), max(len(ifTrue), len(ifFalse)), "mutations"); err != nil {
		return nil, err
	}
	if _, err := filter.Compile(request.GetPredicateFilter(), table); err != nil {
		return nil, err
	}
	if err := checkMutations(table, "true mutation", ifTrue); err != nil {
		return nil, err
	}
	if err := checkMutations(table, "false mutation", ifFalse); err != nil {
		return nil, err
	}
	return encodeProgram(conditionProgram, &bigtablepb.CheckAndMutateRowRequest{
		PredicateFilter: request.GetPredicateFilter(), TrueMutations: ifTrue, FalseMutations: ifFalse,
	})
}

// ModifyProgram checks a ReadModifyWriteRow request, and encodes it for Evaluate.
func ModifyProgram(table *metadata.Table, request *bigtablepb.ReadModifyWriteRowRequest) ([]byte, error) {
	if err := checkWrite(request.GetRowKey(), len(request.GetRules()), "rules"); err != nil {
		return nil, err
	}
	for i, rule := range request.GetRules() {
		if _, err := ruleFamily(table, rule); err != nil {
			return nil, within("rule", i, err)
		}
	}
	return encodeProgram(modifyProgram, &bigtablepb.ReadModifyWriteRowRequest{Rules: request.GetRules()})
}

func checkMutations(table *metadata.Table, noun string, mutations []*bigtablepb.Mutation) error {
	var c change
	for i, m := range mutations {
		if err := c.parse(table, m); err != nil {
			return within(noun, i, err)
		}
	}
	return nil
}

func encodeProgram(kind byte, request proto.Message) ([]byte, error) {
	size := proto.Size(request)
	if size > MaxRowBytes {
		return nil, errTooLarge
	}
	return proto.MarshalOptions{}.MarshalAppend(append(make([]byte, 0, 1+size), kind), request)
}

// Evaluate runs a program on a row, which cursor must be bounded to. It returns the writes to log,
// which may be none, and the response for the client. The caller keeps other writes off the row
// until the batch has been applied. Copies of large values are charged to ctx's account.
func Evaluate(ctx context.Context, table *metadata.Table, row string, program []byte, cursor *partition.Cursor, now time.Time) (batch cell.Batch, result []byte, err error) {
	e := &evaluation{ctx: ctx, table: table, row: row, cursor: cursor, now: now}
	response, err := e.run(program)
	if err != nil {
		return nil, nil, err
	}
	if e.changes > 0 {
		if batch, err = finish(&e.builder, nil, []byte(row), e.changes); err != nil {
			return nil, nil, err
		}
	}
	// The result is logged with the batch, so that a retry gets the same answer.
	if len(batch)+proto.Size(response) > MaxRowBytes {
		return nil, nil, errResultTooLarge
	}
	if result, err = proto.Marshal(response); err != nil {
		return nil, nil, fmt.Errorf("encode the result of a conditional write: %w", err)
	}
	return batch, result, nil
}

// evaluation is one run of a program.
type evaluation struct {
	ctx    context.Context
	table  *metadata.Table
	row    string
	cursor *partition.Cursor
	now    time.Time

	builder cell.RowBuilder
	changes int
	// copied is the bytes of the stored values that have been copied.
	copied int
}

func (e *evaluation) run(program []byte) (proto.Message, error) {
	if len(program) > 0 {
		switch kind, request := program[0], program[1:]; kind {
		case mutateProgram:
			return decodeAndRun(request, new(bigtablepb.MutateRowRequest), e.mutate)
		case conditionProgram:
			return decodeAndRun(request, new(bigtablepb.CheckAndMutateRowRequest), e.checkAndMutate)
		case modifyProgram:
			return decodeAndRun(request, new(bigtablepb.ReadModifyWriteRowRequest), e.readModifyWrite)
		}
	}
	return nil, status.Error(codes.Unimplemented, "the row's owner does not know this kind of write; it may run an older version")
}

func decodeAndRun[R proto.Message](encoded []byte, request R, run func(R) (proto.Message, error)) (proto.Message, error) {
	if err := proto.Unmarshal(encoded, request); err != nil {
		return nil, fmt.Errorf("decode a conditional write: %w", err)
	}
	return run(request)
}

func (e *evaluation) mutate(request *bigtablepb.MutateRowRequest) (proto.Message, error) {
	replayed, err := e.spendToken(request.GetIdempotency())
	if err == nil && !replayed {
		err = e.apply(request.GetMutations())
	}
	return &bigtablepb.MutateRowResponse{}, err
}

func (e *evaluation) checkAndMutate(request *bigtablepb.CheckAndMutateRowRequest) (proto.Message, error) {
	predicate, err := filter.Compile(request.GetPredicateFilter(), e.table)
	if err != nil {
		return nil, err
	}
	matched, err := predicate.Matches(e.cursor)
	if err != nil {
		return nil, err
	}
	branch := request.GetFalseMutations()
	if matched {
		branch = request.GetTrueMutations()
	}
	return &bigtablepb.CheckAndMutateRowResponse{PredicateMatched: matched}, e.apply(branch)
}
