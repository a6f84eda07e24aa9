package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
)

// A log entry is a header and then either a run of writes or one control record in CBOR:
//
//	header = format(1) kind(1) term(8) time(8)
//	write  = started(8) nonce(8) flags(1) sequence settled table readAt field(result) field(batch)
//
// Fixed-size numbers are big-endian and the rest are uvarints. The log adds a checksum.
const (
	entryFormat = 1
	headerSize  = 18

	kindWrites  = 1
	kindControl = 2
)

var (
	errMalformedEntry = errors.New("malformed journal entry")
	// errNewerEntry stops a replica that would otherwise apply an entry differently from its leader.
	errNewerEntry = errors.New("a newer release wrote it; upgrade spillway")
)

type header struct {
	kind byte
	// term is that of the leader who made the entry. An entry logged in any other term is void,
	// because what that leader had checked may no longer hold.
	term uint64
	// micros is that leader's clock, so that applying the entry needs none.
	micros int64
}

func (h header) put(entry []byte) {
	entry[0], entry[1] = entryFormat, h.kind
	binary.BigEndian.PutUint64(entry[2:], h.term)
	binary.BigEndian.PutUint64(entry[10:], uint64(h.micros))
}

func cutHeader(entry []byte) (header, []byte, error) {
	if len(entry) > 0 && entry[0] > entryFormat {
		return header{}, nil, fmt.Errorf("journal entry format %d is newer than this build's %d", entry[0], entryFormat)
	}
	if len(entry) < headerSize || entry[0] != entryFormat {
		return header{}, nil, errMalformedEntry
	}
	return header{
		kind:   entry[1],
		term:   binary.BigEndian.Uint64(entry[2:]),
		micros: int64(binary.BigEndian.Uint64(entry[10:])),
	}, entry[headerSize:], nil
}

// Write is one request: a batch that is applied whole or not at all.
type Write struct {
	ID    RequestID
	Table cell.TableID
	Batch cell.Batch
	// ReadAt is the index of the state that a conditional write was decided on, or zero. The write
	// is refused if its rows may have been away or fenced since.
	ReadAt uint64
	// Result is remembered, so that a retry gets the answer of the try that took effect.
	Result []byte

	// veto makes the request's outcome NotOwned, unless an earlier try has given it one.
	veto bool
}

const (
	writeFixedSize = 17
	// maxWriteFraming is the most that a write takes beyond its batch and its result.
	maxWriteFraming = writeFixedSize + 3*binary.MaxVarintLen64 + 3*binary.MaxVarintLen32

	flagRetry  = 1 << 0
	flagVeto   = 1 << 1
	knownFlags = flagRetry | flagVeto
)

func (w *Write) appendTo(entry []byte) []byte {
	entry = binary.BigEndian.AppendUint64(entry, uint64(w.ID.Session.Started))
	entry = binary.BigEndian.AppendUint64(entry, w.ID.Session.Nonce)
	var flags byte
	if w.ID.Retry {
		flags |= flagRetry
	}
	if w.veto {
		flags |= flagVeto
	}
	entry = append(entry, flags)
	for _, number := range [...]uint64{w.ID.Sequence, w.ID.Settled, uint64(w.Table), w.ReadAt} {
		entry = binary.AppendUvarint(entry, number)
	}
	return cell.AppendField(cell.AppendField(entry, w.Result), w.Batch)
}

func cutWrite(data []byte) (w Write, rest []byte, ok bool) {
	if len(data) < writeFixedSize || data[16]&^knownFlags != 0 {
		return Write{}, nil, false
	}
	w.ID.Session = Session{Started: int64(binary.BigEndian.Uint64(data)), Nonce: binary.BigEndian.Uint64(data[8:])}
	w.ID.Retry, w.veto, rest = data[16]&flagRetry != 0, data[16]&flagVeto != 0, data[writeFixedSize:]
	var numbers [4]uint64
	for i := range numbers {
		var used int
		if numbers[i], used = binary.Uvarint(rest); used <= 0 {
			return Write{}, nil, false
		}
		rest = rest[used:]
	}
	w.ID.Sequence, w.ID.Settled, w.Table, w.ReadAt = numbers[0], numbers[1], cell.TableID(numbers[2]), numbers[3]
	if w.Result, rest, ok = cell.CutField(rest); ok {
		w.Batch, rest, ok = cell.CutField(rest)
	}
	return w, rest, ok && numbers[2] < math.MaxUint32
}

// whyNoWrite explains the failure of cutWrite.
func whyNoWrite(data []byte) error {
	if len(data) >= writeFixedSize && data[16]&^knownFlags != 0 {
		return fmt.Errorf("a write has the unknown flags %#02x, so %w", data[16]&^knownFlags, errNewerEntry)
	}
	return errMalformedEntry
}

// control is an entry that changes the journal's shape. One field is set.
type control struct {
	// Seal names the generation to seal, so that sealing it twice does no harm.
	Seal      *uint64    `cbor:"1,keyasint,omitempty"`
	Release   *release   `cbor:"2,keyasint,omitempty"`
	Ownership *Ownership `cbor:"3,keyasint,omitempty"`
	Fence     *fence     `cbor:"4,keyasint,omitempty"`
}

// release lets go of the generations sealed at or before Through. Every owned cell that Floors does
// not vouch for is carried forward, so leaving a floor out can cost memory but never data.
type release struct {
	Through uint64  `cbor:"1,keyasint"`
	Floors  []Floor `cbor:"2,keyasint,omitempty"`
}

// Floor says that the cells of Range logged at or before Index are not needed.
type Floor struct {
	Range partition.Range `cbor:"1,keyasint"`
	Index uint64          `cbor:"2,keyasint"`
}

type fence struct {
	Range   partition.Range    `cbor:"1,keyasint"`
	Grant   metadata.Revision  `cbor:"2,keyasint"`
	Attempt metadata.AttemptID `cbor:"3,keyasint"`
}
