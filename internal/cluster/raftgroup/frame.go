package raftgroup

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/spillway-db/spillway/internal/base/codec"
)

// A frame is a length, a checksum and a payload. Messages, snapshots and the state file are made of
// frames.
const (
	frameHeaderBytes = 8
	maxRecordBytes   = 16 << 20
	chunkBytes       = 256 << 10
	// formatVersion covers the state file, log entries and snapshots.
	formatVersion = 1
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// frameChecksum covers the length too, so that zeroes are not a valid empty frame.
func frameChecksum(seed uint32, length, payload []byte) uint32 {
	return crc32.Update(crc32.Update(seed, castagnoli, length), castagnoli, payload)
}

// writeFrame returns the frame's checksum. Passing that as the next one's seed chains them.
func writeFrame(w io.Writer, seed uint32, payload []byte) (uint32, error) {
	var header [frameHeaderBytes]byte
	binary.LittleEndian.PutUint32(header[:], uint32(len(payload)))
	sum := frameChecksum(seed, header[:4], payload)
	binary.LittleEndian.PutUint32(header[4:], sum)
	if _, err := w.Write(header[:]); err != nil {
		return 0, err
	}
	_, err := w.Write(payload)
	return sum, err
}

// readFrame reads into buffer if that is large enough. It never returns io.EOF, since a frame was due.
func readFrame(r io.Reader, seed uint32, buffer []byte, limit int) (payload []byte, sum uint32, err error) {
	var header [frameHeaderBytes]byte
	if err := readFull(r, header[:]); err != nil {
		return nil, 0, err
	}
	length := int64(binary.LittleEndian.Uint32(header[:]))
	if length > int64(limit) {
		return nil, 0, fmt.Errorf("%w: a frame claims %d bytes", ErrDamaged, length)
	}
	if int64(cap(buffer)) < length {
		buffer = make([]byte, length)
	}
	payload = buffer[:length]
	if err := readFull(r, payload); err != nil {
		return nil, 0, err
	}
	if sum = frameChecksum(seed, header[:4], payload); sum != binary.LittleEndian.Uint32(header[4:]) {
		return nil, 0, fmt.Errorf("%w: a frame fails its checksum", ErrDamaged)
	}
	return payload, sum, nil
}

var errCutShort = fmt.Errorf("%w: it ends too soon", ErrDamaged)

func readFull(r io.Reader, p []byte) error {
	_, err := io.ReadFull(r, p)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errCutShort
	}
	return err
}

// writeRecord writes one frame that holds the format version and record.
func writeRecord[T any](w io.Writer, record T) error {
	_, err := writeFrame(w, 0, append([]byte{formatVersion}, codec.Marshal(record)...))
	return err
}

func readRecord[T any](r io.Reader) (T, error) {
	var none T
	payload, _, err := readFrame(r, 0, nil, maxRecordBytes)
	if err != nil {
		return none, err
	}
	if len(payload) == 0 {
		return none, errCutShort
	}
	if err := checkVersion(payload[0]); err != nil {
		return none, err
	}
	return codec.Unmarshal[T](payload[1:])
}

func checkVersion(version byte) error {
	if version != formatVersion {
		return fmt.Errorf("format version %d is not supported; this build reads version %d", version, formatVersion)
	}
	return nil
}

// chunkWriter writes a stream as chained frames. Close adds the empty one that marks the end.
type chunkWriter struct {
	w       io.Writer
	sum     uint32
	pending []byte
}

func newChunkWriter(w io.Writer) *chunkWriter {
	return &chunkWriter{w: w, pending: make([]byte, 0, chunkBytes)}
}

func (c *chunkWriter) Write(p []byte) (written int, err error) {
	for written < len(p) {
		n := min(len(p)-written, chunkBytes-len(c.pending))
		c.pending = append(c.pending, p[written:written+n]...)
		written += n
		if len(c.pending) == chunkBytes {
			if err := c.flush(); err != nil {
				return written, err
			}
		}
	}
	return written, nil
}

func (c *chunkWriter) flush() (err error) {
	c.sum, err = writeFrame(c.w, c.sum, c.pending)
	c.pending = c.pending[:0]
	return err
}

func (c *chunkWriter) Close() error {
	if len(c.pending) > 0 {
		if err := c.flush(); err != nil {
			return err
		}
	}
	return c.flush()
}

// chunkReader yields only bytes that have passed their checksum, and io.EOF only at the end mark.
type chunkReader struct {
	r      io.Reader
	sum    uint32
	buffer []byte
	unread []byte
	err    error
}

func (c *chunkReader) Read(p []byte) (int, error) {
	if len(c.unread) == 0 && c.err == nil {
		c.buffer, c.sum, c.err = readFrame(c.r, c.sum, c.buffer, chunkBytes)
		if c.unread = c.buffer; c.err == nil && len(c.unread) == 0 {
			c.err = io.EOF
		}
	}
	if len(c.unread) == 0 {
		return 0, c.err
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// copyChunks copies a chunked stream as it is, checksums and all, and verifies it on the way.
func copyChunks(to io.Writer, from io.Reader) error {
	_, err := io.Copy(io.Discard, &chunkReader{r: io.TeeReader(from, to)})
	return err
}
