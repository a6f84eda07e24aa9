package faults

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"github.com/anishathalye/porcupine"
	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	"github.com/spillway-db/spillway/internal/access/memorybudget"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

// registers is how many rows the clients contend for. Each has a value and a counter.
const registers = 32

func registerKey(register int) []byte {
	return fmt.Appendf(nil, "%02x-register", register*256/registers)
}

type kind string

const (
	get       kind = "get"
	put       kind = "put"
	swap      kind = "swap"
	increment kind = "increment"
	erase     kind = "erase"
)

type input struct {
	register int
	kind     kind
	// A swap stores value if the register holds expected.
	value, expected string
}

type state struct {
	value string
	count int64
}

type output struct {
	state
	swapped bool
	// unknown says that the request may take effect at any time after it was sent, or never.
	unknown bool
}

var registerModel = porcupine.Model{
	Init: func() any { return state{} },
	Step: func(before, in, out any) (bool, any) { return apply(before.(state), in.(input), out.(output)) },
}

func apply(s state, in input, out output) (possible bool, after state) {
	switch in.kind {
	case get:
		return out.state == s, s
	case put:
		return true, state{in.value, s.count}
	case swap:
		matches := s.value == in.expected
		if matches {
			s.value = in.value
		}
		return out.unknown || out.swapped == matches, s
	case increment:
		s.count++
		return out.unknown || out.count == s.count, s
	default:
		return true, state{}
	}
}

// history is the requests to each register.
type history struct {
	mu         sync.Mutex
	operations [registers][]porcupine.Operation
	// latest is a value that each register has lately held, so that some swaps succeed.
	latest               [registers]string
	answered, unanswered int
}

var errNotLinearizable = errors.New("the history is not linearizable")

func (h *history) check() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for register, operations := range h.operations {
		switch porcupine.CheckOperationsTimeout(registerModel, operations, limit) {
		case porcupine.Illegal:
			var text strings.Builder
			for _, o := range operations {
				fmt.Fprintf(&text, "\n%d..%d %+v %+v", o.Call, o.Return, o.Input, o.Output)
			}
			return fmt.Errorf("%w at %s:%s", errNotLinearizable, registerKey(register), &text)
		case porcupine.Unknown:
			return fmt.Errorf("the history of %s could not be checked within %v", registerKey(register), limit)
		}
	}
	return nil
}

// contend makes any request to any register.
func (tb *table) contend(ctx context.Context, node *launch.Node) error {
	kinds := []kind{get, get, get, get, put, put, swap, swap, increment, increment, increment, erase}
	in := input{register: tb.random.IntN(registers), kind: kinds[tb.random.IntN(len(kinds))], value: fmt.Sprint(tb.random.Uint32())}
	tb.history.mu.Lock()
	in.expected = "0"
	if latest := tb.history.latest[in.register]; latest != "" {
		in.expected = latest
	}
	tb.history.mu.Unlock()
	return tb.perform(ctx, node, in)
}

// perform makes one request and records it.
func (tb *table) perform(ctx context.Context, node *launch.Node, in input) error {
	var reached peer.Peer
	operation := porcupine.Operation{Input: in, Call: tb.now()}
	out, err := tb.send(ctx, node, in, grpc.Peer(&reached))
	operation.Return = tb.now()
	if tb.excuse(err) != nil && (in.kind == get || reached.Addr == nil || memorybudget.IsOverload(err)) {
		return err
	}
	h := &tb.history
	h.mu.Lock()
	defer h.mu.Unlock()
	if out.unknown = err != nil; out.unknown {
		operation.Return = math.MaxInt64
		h.unanswered++
	} else {
		h.answered++
	}
	if in.kind == put || out.swapped {
		h.latest[in.register] = in.value
	}
	operation.Output = out
	h.operations[in.register] = append(h.operations[in.register], operation)
	return err
}

func (tb *table) send(ctx context.Context, node *launch.Node, in input, option grpc.CallOption) (out output, err error) {
	key, store := registerKey(in.register), []*bigtablepb.Mutation{set(registerFamily, "value", []byte(in.value))}
	switch in.kind {
	case get:
		var rows []row
		if rows, err = tb.read(ctx, node, &bigtablepb.ReadRowsRequest{Rows: &bigtablepb.RowSet{RowKeys: [][]byte{key}}}); len(rows) > 0 {
			out.state = state{rows[0].values["value"], counter([]byte(rows[0].values["count"]))}
		}
	case put:
		_, err = tb.through(node).MutateRow(ctx, &bigtablepb.MutateRowRequest{TableName: tb.name, RowKey: key, Mutations: store}, option)
	case erase:
		_, err = tb.through(node).MutateRow(ctx, &bigtablepb.MutateRowRequest{TableName: tb.name, RowKey: key, Mutations: deleteRow}, option)
	case swap:
		var response *bigtablepb.CheckAndMutateRowResponse
		response, err = tb.through(node).CheckAndMutateRow(ctx, &bigtablepb.CheckAndMutateRowRequest{
			TableName: tb.name, RowKey: key, TrueMutations: store,
			PredicateFilter: &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_ValueRegexFilter{ValueRegexFilter: []byte(in.expected)}},
		}, option)
		out.swapped = response.GetPredicateMatched()
	case increment:
		var response *bigtablepb.ReadModifyWriteRowResponse
		response, err = tb.through(node).ReadModifyWriteRow(ctx, &bigtablepb.ReadModifyWriteRowRequest{
			TableName: tb.name, RowKey: key, Rules: []*bigtablepb.ReadModifyWriteRule{{
				FamilyName: registerFamily, ColumnQualifier: []byte("count"), Rule: &bigtablepb.ReadModifyWriteRule_IncrementAmount{IncrementAmount: 1},
			}},
		}, option)
		if err == nil {
			out.count = counter(response.GetRow().GetFamilies()[0].GetColumns()[0].GetCells()[0].GetValue())
		}
	}
	return out, err
}

func counter(value []byte) int64 {
	if len(value) == 0 {
		return 0
	}
	return int64(binary.BigEndian.Uint64(value))
}
