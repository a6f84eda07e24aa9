package faults

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"cloud.google.com/go/bigtable/admin/apiv2/adminpb"
	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spillway-db/spillway/internal/tools/launch"
)

const (
	tallyRows = 8
	resend    = "resend with an idempotency token"
)

var sumType = &adminpb.Type{Kind: &adminpb.Type_AggregateType{AggregateType: &adminpb.Type_Aggregate{
	Aggregator: &adminpb.Type_Aggregate_Sum_{Sum: &adminpb.Type_Aggregate_Sum{}},
	InputType: &adminpb.Type{Kind: &adminpb.Type_Int64Type{Int64Type: &adminpb.Type_Int64{Encoding: &adminpb.Type_Int64_Encoding{
		Encoding: &adminpb.Type_Int64_Encoding_BigEndianBytes_{BigEndianBytes: &adminpb.Type_Int64_Encoding_BigEndianBytes{}},
	}}}},
}}}

// tallies are writes that carry idempotency tokens, and that their client sends again and again. Each adds
// one to a cell of its own, which therefore says how often it was applied.
type tallies struct {
	// mu is held through each request.
	mu     sync.Mutex
	writes []*tally
}

type tally struct {
	request *bigtablepb.MutateRowRequest
	// The tries so far allow for no fewer than least applications, and no more than most.
	least, most int64
}

func (tb *table) newTally(token string) *tally {
	return &tally{request: &bigtablepb.MutateRowRequest{
		TableName: tb.name, RowKey: fmt.Appendf(nil, "%02x-tally", tb.random.IntN(tallyRows)*256/tallyRows),
		Idempotency: &bigtablepb.Idempotency{Token: []byte(token), StartTime: timestamppb.Now()},
		Mutations: []*bigtablepb.Mutation{{Mutation: &bigtablepb.Mutation_AddToCell_{AddToCell: &bigtablepb.Mutation_AddToCell{
			FamilyName:      tallyFamily,
			ColumnQualifier: &bigtablepb.Value{Kind: &bigtablepb.Value_RawValue{RawValue: []byte(token)}},
			Timestamp:       &bigtablepb.Value{Kind: &bigtablepb.Value_RawTimestampMicros{}},
			Input:           &bigtablepb.Value{Kind: &bigtablepb.Value_IntValue{IntValue: 1}},
		}}}},
	}}
}

// tally sends the latest write until it is acknowledged. Then it sends a new one, or any old one, whose row
// may have been flushed, split or moved since.
func (tb *table) tally(ctx context.Context, node *launch.Node) error {
	all := &tb.tallies
	all.mu.Lock()
	defer all.mu.Unlock()
	at := len(all.writes) - 1
	switch {
	case at >= 0 && all.writes[at].least == 0:
	case at >= 0 && tb.random.IntN(2) == 0:
		at = tb.random.IntN(len(all.writes))
	default:
		at++
		all.writes = append(all.writes, tb.newTally(fmt.Sprintf("token%05d", at)))
	}
	var sent call
	write := all.writes[at]
	_, err := tb.through(node).MutateRow(ctx, write.request, sent.options()...)
	fate := sent.fate(err)
	if fate == applied && write.most > 0 {
		tb.count(resend)
	}
	if fate == applied {
		write.least = 1
	}
	// A token that a clock far behind has dated expires early.
	if (fate == applied || fate.inDoubt()) && (write.most == 0 || tb.misled.Load()) {
		write.most++
	}
	return tb.blameClocks(codes.FailedPrecondition, err)
}

var errMiscounted = errors.New("a write with an idempotency token was lost, or applied too often")

func (tb *table) checkTallies(ctx context.Context, node *launch.Node) error {
	all := &tb.tallies
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(all.writes) == 0 {
		return nil
	}
	rows, err := tb.read(ctx, node, &bigtablepb.ReadRowsRequest{TableName: tb.name, Filter: onlyFamilies(tallyFamily)})
	if err != nil {
		return err
	}
	counts := map[string]int64{}
	for _, one := range rows {
		for _, c := range one.cells {
			counts[c.column] += counter([]byte(c.value))
		}
	}
	for _, write := range all.writes {
		token := string(write.request.GetIdempotency().GetToken())
		if count := counts[token]; count < write.least || count > write.most {
			tb.violate("%w: %s counts %d, want %d to %d", errMiscounted, token, count, write.least, write.most)
		}
	}
	return nil
}
