package mutation

import (
	"bytes"
	"slices"
	"testing"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// encodedWrites returns requests with every kind of field that Unmarshal treats differently.
func encodedWrites(t testing.TB) [][]byte {
	set := func(family, qualifier string, timestamp int64) *bigtablepb.Mutation {
		return &bigtablepb.Mutation{Mutation: &bigtablepb.Mutation_SetCell_{SetCell: &bigtablepb.Mutation_SetCell{
			FamilyName: family, ColumnQualifier: []byte(qualifier), TimestampMicros: timestamp, Value: []byte("v" + qualifier),
		}}}
	}
	stamped := set("g", "", -1)
	stamped.TimestampOrigin = 2
	mutations := []*bigtablepb.Mutation{
		set("f", "a", 0), set("f", "b", 1000), stamped, set("", "c", 1), {},
		{Mutation: &bigtablepb.Mutation_DeleteFromRow_{DeleteFromRow: &bigtablepb.Mutation_DeleteFromRow{}}},
	}
	token := &bigtablepb.Idempotency{Token: []byte("12345678")}
	var encoded [][]byte
	for _, request := range []proto.Message{
		&bigtablepb.MutateRowRequest{TableName: "t", AppProfileId: "p", RowKey: []byte("r"), Mutations: mutations, Idempotency: token},
		&bigtablepb.MutateRowRequest{Mutations: slices.Repeat(mutations[:1], maxSpare+1)},
		&bigtablepb.MutateRowRequest{RowKey: make([]byte, roomBytes), Mutations: mutations},
		&bigtablepb.MutateRowsRequest{TableName: "t", Entries: []*bigtablepb.MutateRowsRequest_Entry{
			{RowKey: []byte("r"), Mutations: mutations, Idempotency: token}, {}, {RowKey: []byte("s"), Mutations: mutations[:3]},
		}},
	} {
		data, err := proto.Marshal(request)
		testutil.Must(t, err)
		encoded = append(encoded, data)
	}
	return encoded
}

func decodesAsTheLibraryDoes(t *testing.T, data []byte) {
	for _, want := range []proto.Message{new(bigtablepb.MutateRowRequest), new(bigtablepb.MutateRowsRequest)} {
		got, lent := proto.Clone(want), bytes.Clone(data)
		wantErr := proto.Unmarshal(data, want)
		release, err := Unmarshal(mem.BufferSlice{mem.SliceBuffer(lent)}, got)
		// gRPC reuses its buffers.
		clear(lent)
		if (err == nil) != (wantErr == nil) || (err == nil && !proto.Equal(got, want)) {
			t.Fatalf("%x decodes as %v (%v), want %v (%v)", data, got, err, want, wantErr)
		}
		if release != nil {
			release()
		}
	}
}

func TestUnmarshalAgreesWithTheLibrary(t *testing.T) {
	random, requests := testutil.Rand(t), encodedWrites(t)
	for range 10_000 {
		data := bytes.Clone(requests[random.IntN(len(requests))])
		for range random.IntN(3) {
			switch at := random.IntN(len(data)); random.IntN(4) {
			case 0:
				data = data[:at+1]
			case 1:
				data = append(data, requests[random.IntN(len(requests))]...)
			default:
				data[at] ^= 1 << random.IntN(8)
			}
		}
		decodesAsTheLibraryDoes(t, data)
	}
}

func FuzzUnmarshal(f *testing.F) {
	for _, data := range encodedWrites(f) {
		f.Add(data)
	}
	f.Fuzz(decodesAsTheLibraryDoes)
}
