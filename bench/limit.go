package main

import (
	"context"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/spillway-db/spillway/internal/api/bigtableapi"
	"github.com/spillway-db/spillway/internal/tools/ycsb"
)

const rowsPerResponse = 100

// limit decodes each request and returns a canned answer. It shows what gRPC and the client allow.
type limit struct {
	bigtablepb.UnimplementedBigtableServer
	row   *bigtablepb.ReadRowsResponse
	table []*bigtablepb.ReadRowsResponse
}

// serveLimit takes an address and a number of rows.
func serveLimit(ctx context.Context, args []string) error {
	rows, err := strconv.Atoi(args[1])
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", args[0])
	if err != nil {
		return err
	}
	keys := make([]string, rows)
	for i := range keys {
		keys[i] = ycsb.Key(int64(i))
	}
	slices.Sort(keys)
	canned := &limit{row: cannedRows(keys[:1])}
	for some := range slices.Chunk(keys, rowsPerResponse) {
		canned.table = append(canned.table, cannedRows(some))
	}
	server := grpc.NewServer(bigtableapi.ServerOptions()...)
	bigtablepb.RegisterBigtableServer(server, canned)
	context.AfterFunc(ctx, server.Stop)
	return server.Serve(listener)
}

// cannedChunks are shared by all rows, which keeps the garbage collector out of the limit.
var cannedChunks = func() (chunks [ycsb.Fields]*bigtablepb.ReadRowsResponse_CellChunk) {
	for i, column := range ycsb.Columns {
		chunks[i] = &bigtablepb.ReadRowsResponse_CellChunk{Qualifier: wrapperspb.Bytes([]byte(column)), Value: make([]byte, ycsb.FieldBytes)}
		ycsb.Fill(chunks[i].Value, rand.New(rand.NewPCG(uint64(i), 0)))
	}
	chunks[ycsb.Fields-1].RowStatus = &bigtablepb.ReadRowsResponse_CellChunk_CommitRow{CommitRow: true}
	return chunks
}()

func cannedRows(keys []string) *bigtablepb.ReadRowsResponse {
	response, family := new(bigtablepb.ReadRowsResponse), wrapperspb.String(ycsb.Family)
	for _, key := range keys {
		response.Chunks = append(response.Chunks, &bigtablepb.ReadRowsResponse_CellChunk{
			RowKey: []byte(key), FamilyName: family, Qualifier: cannedChunks[0].Qualifier, Value: cannedChunks[0].Value,
		})
		response.Chunks = append(response.Chunks, cannedChunks[1:]...)
	}
	return response
}

func (*limit) MutateRow(context.Context, *bigtablepb.MutateRowRequest) (*bigtablepb.MutateRowResponse, error) {
	return &bigtablepb.MutateRowResponse{}, nil
}

func (*limit) MutateRows(request *bigtablepb.MutateRowsRequest, stream bigtablepb.Bigtable_MutateRowsServer) error {
	response, ok := new(bigtablepb.MutateRowsResponse), new(status.Status)
	for i := range request.GetEntries() {
		response.Entries = append(response.Entries, &bigtablepb.MutateRowsResponse_Entry{Index: int64(i), Status: ok})
	}
	return stream.Send(response)
}

func (l *limit) ReadRows(request *bigtablepb.ReadRowsRequest, stream bigtablepb.Bigtable_ReadRowsServer) error {
	if len(request.GetRows().GetRowKeys()) > 0 {
		return stream.Send(l.row)
	}
	for _, response := range l.table {
		if err := stream.Send(response); err != nil {
			return err
		}
	}
	return nil
}
