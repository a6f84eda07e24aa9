package mutation

import (
	"slices"
	"sync"
	"unicode/utf8"

	"cloud.google.com/go/bigtable/apiv2/bigtablepb"
	"google.golang.org/grpc/encoding"
	protocodec "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

var ordinaryCodec = encoding.GetCodecV2(protocodec.Name)

// Unmarshal decodes any request as gRPC would. The library takes six allocations and as many
// reflective calls for each cell of a write, so the fields that carry cells are decoded here.
//
// The message must not be used after release, which may be nil.
func Unmarshal(data mem.BufferSlice, message any) (release func(), err error) {
	var d decoder
	switch request := message.(type) {
	case *bigtablepb.MutateRowRequest:
		request.Reset()
		if data.Len() > roomBytes {
			return nil, d.mutateRow(data.Materialize(), request)
		}
		lent := rooms.Get().(*room)
		if lent.release == nil {
			lent.release = lent.giveBack
		}
		d.spare = lent.cells[:]
		return lent.release, d.mutateRow(lent.data[:data.CopyTo(lent.data[:])], request)
	case *bigtablepb.MutateRowsRequest:
		request.Reset()
		return nil, d.mutateRows(data.Materialize(), request)
	default:
		return nil, ordinaryCodec.Unmarshal(data, message)
	}
}

const roomBytes = 4 << 10

// room is the memory that decoding a write of usual size takes.
type room struct {
	release func()
	cells   [16]setCellMutation
	data    [roomBytes]byte
}

var rooms = sync.Pool{New: func() any { return new(room) }}

func (r *room) giveBack() {
	clear(r.cells[:])
	rooms.Put(r)
}

// A tag is a field's number and its wire type.
const (
	varintField = uint64(protowire.VarintType)
	bytesField  = uint64(protowire.BytesType)
)

// field is one field of an encoded message. whole includes its tag.
type field struct {
	tag, number    uint64
	payload, whole []byte
}

// cutField takes the first field off data. If that is malformed, it takes the rest with no tag.
func cutField(data []byte) (f field, rest []byte) {
	tag, head := protowire.ConsumeVarint(data)
	body := -1
	switch number, kind := protowire.DecodeTag(tag); {
	case head < 0:
	case kind == protowire.BytesType:
		f.payload, body = protowire.ConsumeBytes(data[head:])
	case kind == protowire.VarintType:
		f.number, body = protowire.ConsumeVarint(data[head:])
	default:
		body = protowire.ConsumeFieldValue(number, kind, data[head:])
	}
	if body < 0 {
		return field{whole: data}, nil
	}
	f.tag, f.payload, f.whole = tag, slices.Clip(f.payload), data[:head+body]
	return f, data[head+body:]
}

// mergeInto leaves a field to the library, which thus has the last word on all that is unusual.
func (f *field) mergeInto(message proto.Message) error {
	return proto.UnmarshalOptions{Merge: true}.Unmarshal(f.whole, message)
}

// decoder fills messages in with slices of their encoding.
type decoder struct {
	// family is the last name seen, which the next cell mostly repeats.
	family string
	// spare is allocated ahead, wanted at a time, for the cells to come.
	spare  []setCellMutation
	wanted int
}

// setCellMutation is the three structs that make up a SetCell.
type setCellMutation struct {
	mutation bigtablepb.Mutation
	choice   bigtablepb.Mutation_SetCell_
	set      bigtablepb.Mutation_SetCell
}

func (d *decoder) mutateRow(data []byte, request *bigtablepb.MutateRowRequest) (err error) {
	const rowKey, mutations = 2<<3 | bytesField, 3<<3 | bytesField
	request.Mutations = d.reserve(data, mutations)
	for f := (field{}); len(data) > 0 && err == nil; {
		switch f, data = cutField(data); f.tag {
		case rowKey:
			request.RowKey = f.payload
		case mutations:
			request.Mutations, err = d.appendMutation(request.Mutations, f.payload)
		default:
			err = f.mergeInto(request)
		}
	}
	return err
}

func (d *decoder) mutateRows(data []byte, request *bigtablepb.MutateRowsRequest) (err error) {
	const entries = 2<<3 | bytesField
	for f := (field{}); len(data) > 0 && err == nil; {
		if f, data = cutField(data); f.tag == entries {
			entry := new(bigtablepb.MutateRowsRequest_Entry)
			request.Entries, err = append(request.Entries, entry), d.entry(f.payload, entry)
		} else {
			err = f.mergeInto(request)
		}
	}
	return err
}

func (d *decoder) entry(data []byte, entry *bigtablepb.MutateRowsRequest_Entry) (err error) {
	const rowKey, mutations = 1<<3 | bytesField, 2<<3 | bytesField
	entry.Mutations = d.reserve(data, mutations)
	for f := (field{}); len(data) > 0 && err == nil; {
		switch f, data = cutField(data); f.tag {
		case rowKey:
			entry.RowKey = f.payload
		case mutations:
			entry.Mutations, err = d.appendMutation(entry.Mutations, f.payload)
		default:
			err = f.mergeInto(entry)
		}
	}
	return err
}

// maxSpare bounds what is allocated ahead for mutations that may turn out to be of other kinds.
const maxSpare = 64

// reserve makes room for the mutations that a message has under tag, and returns a slice for them.
func (d *decoder) reserve(data []byte, tag uint64) []*bigtablepb.Mutation {
	var (
		count int
		f     field
	)
	for len(data) > 0 {
		if f, data = cutField(data); f.tag == tag {
			count++
		}
	}
	d.wanted = min(count, maxSpare)
	return make([]*bigtablepb.Mutation, 0, count)
}

func (d *decoder) appendMutation(dst []*bigtablepb.Mutation, data []byte) (_ []*bigtablepb.Mutation, err error) {
	const setCell, origin = 1<<3 | bytesField, 7<<3 | varintField
	f, rest := cutField(data)
	if f.tag != setCell {
		other := new(bigtablepb.Mutation)
		return append(dst, other), proto.Unmarshal(data, other)
	}
	if len(d.spare) == 0 {
		d.spare = make([]setCellMutation, d.wanted)
	}
	m := &d.spare[0]
	d.spare, m.mutation.Mutation, m.choice.SetCell = d.spare[1:], &m.choice, &m.set
	for err = d.setCell(f.payload, &m.set); len(rest) > 0 && err == nil; {
		if f, rest = cutField(rest); f.tag == origin {
			m.mutation.TimestampOrigin = bigtablepb.Mutation_TimestampOrigin(f.number)
		} else {
			err = f.mergeInto(&m.mutation)
		}
	}
	return append(dst, &m.mutation), err
}

func (d *decoder) setCell(data []byte, set *bigtablepb.Mutation_SetCell) (err error) {
	const family, qualifier, timestamp, value = 1<<3 | bytesField, 2<<3 | bytesField, 3<<3 | varintField, 4<<3 | bytesField
	for f := (field{}); len(data) > 0 && err == nil; {
		switch f, data = cutField(data); {
		case f.tag == family && string(f.payload) == d.family:
			set.FamilyName = d.family
		case f.tag == family && utf8.Valid(f.payload):
			d.family = string(f.payload)
			set.FamilyName = d.family
		case f.tag == qualifier:
			set.ColumnQualifier = f.payload
		case f.tag == timestamp:
			set.TimestampMicros = int64(f.number)
		case f.tag == value:
			set.Value = f.payload
		default:
			err = f.mergeInto(set)
		}
	}
	return err
}
