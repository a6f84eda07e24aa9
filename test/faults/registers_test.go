package faults

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"github.com/anishathalye/porcupine"
	"google.golang.org/grpc"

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
	// erase deletes the row or its one family, and unset just the value, by its column or its time.
	erase kind = "erase"
	unset kind = "unset"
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
	case unset:
		return true, state{count: s.count}
	default:
		return true, state{}
	}
}

// history is the requests to each register.
type history struct {
	mu         sync.Mutex
	operations [registers][]porcupine.Operation
	// latest is a value that each register has lately held, so that some swaps succeed.
	latest [registers]string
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
	kinds := []kind{get, get, get, get, put, put, swap, swap, increment, increment, increment, erase, unset}
	in := input{register: tb.random.IntN(registers), kind: kinds[tb.random.IntN(len(kinds))], value: fmt.Sprint(tb.random.Uint32())}
	tb.history.mu.Lock()
	in.expected = "0"
	if latest := tb.history.latest[in.register]; latest != "" {
		in.expected = latest
	}
	tb.history.mu.Unlock()
	return tb.perform(ctx, node, in)
}

// perform makes one request and records it. One that had no effect stays out of the history, which then
// has no explanation for any trace of it.
func (tb *table) perform(ctx context.Context, node *launch.Node, in input) error {
	var sent call
	operation := porcupine.Operation{Input: in, Call: tb.now()}
	out, err := tb.send(ctx, node, in, sent.options()...)
	operation.Return = tb.now()
	fate := sent.fate(tb.excuse(err))
	if in.kind != get {
		tb.count(string(fate))
	}
	if out.unknown = fate.inDoubt(); out.unknown {
		operation.Return = math.MaxInt64
	}
	if operation.Output = out; fate == applied || (out.unknown && in.kind != get) {
		tb.history.add(operation)
	}
	return err
}

func (h *history) add(operation porcupine.Operation) {
	h.mu.Lock()
	defer h.mu.Unlock()
	in := operation.Input.(input)
	if in.kind == put || operation.Output.(output).swapped {
		h.latest[in.register] = in.value
	}
	h.operations[in.register] = append(h.operations[in.register], operation)
}

// readRegisters reads all of them in one request.
func (c *cluster) readRegisters(ctx context.Context, node *launch.Node, table string) ([]row, error) {
	request := &bigtablepb.ReadRowsRequest{TableName: table, Rows: &bigtablepb.RowSet{}}
	for register := range registers {
		request.Rows.RowKeys = append(request.Rows.RowKeys, registerKey(register))
	}
	return c.read(ctx, node, request)
}

// addReads records that each register was as rows have it, at some time from began to ended.
func (h *history) addReads(rows []row, began, ended int64) {
	for register := range registers {
		var out output
		if at, found := slices.BinarySearchFunc(rows, string(registerKey(register)), compareKey); found {
			out.state = stateOf(rows[at])
		}
		h.add(porcupine.Operation{Input: input{register: register, kind: get}, Output: out, Call: began, Return: ended})
	}
}

func stateOf(r row) state { return state{r.latest("value"), counter([]byte(r.latest("count")))} }

func (tb *table) send(ctx context.Context, node *launch.Node, in input, options ...grpc.CallOption) (out output, err error) {
	key, store := registerKey(in.register), []*bigtablepb.Mutation{set(registerFamily, "value", []byte(in.value))}
	switch in.kind {
	case get:
		var rows []row
		if rows, err = tb.read(ctx, node, &bigtablepb.ReadRowsRequest{TableName: tb.name, Rows: &bigtablepb.RowSet{RowKeys: [][]byte{key}}}); len(rows) > 0 {
			out.state = stateOf(rows[0])
		}
	case put, erase, unset:
		ways := map[kind][]*bigtablepb.Mutation{
			put: store, erase: {deleteRow(), deleteFamily(registerFamily)},
			unset: {deleteColumn(registerFamily, "value"), deleteTimes(registerFamily, "value", 0, 1000)},
		}[in.kind]
		request := &bigtablepb.MutateRowRequest{TableName: tb.name, RowKey: key, Mutations: ways[tb.random.IntN(len(ways)):][:1]}
		_, err = tb.through(node).MutateRow(ctx, request, options...)
	case swap:
		var response *bigtablepb.CheckAndMutateRowResponse
		response, err = tb.through(node).CheckAndMutateRow(ctx, &bigtablepb.CheckAndMutateRowRequest{
			TableName: tb.name, RowKey: key, TrueMutations: store,
			PredicateFilter: &bigtablepb.RowFilter{Filter: &bigtablepb.RowFilter_ValueRegexFilter{ValueRegexFilter: []byte(in.expected)}},
		}, options...)
		out.swapped = response.GetPredicateMatched()
	case increment:
		var response *bigtablepb.ReadModifyWriteRowResponse
		response, err = tb.through(node).ReadModifyWriteRow(ctx, &bigtablepb.ReadModifyWriteRowRequest{
			TableName: tb.name, RowKey: key, Rules: []*bigtablepb.ReadModifyWriteRule{{
				FamilyName: registerFamily, ColumnQualifier: []byte("count"), Rule: &bigtablepb.ReadModifyWriteRule_IncrementAmount{IncrementAmount: 1},
			}},
		}, options...)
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
