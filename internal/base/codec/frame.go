package codec

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// WriteFrame writes a length and then frame.
func WriteFrame(w *bufio.Writer, frame []byte) error {
	if _, err := w.Write(binary.AppendUvarint(w.AvailableBuffer(), uint64(len(frame)))); err != nil {
		return err
	}
	_, err := w.Write(frame)
	return err
}

// frameStep bounds what a damaged length can make ReadFrame allocate ahead of the data.
const frameStep = 1 << 20

// ReadFrame undoes WriteFrame, reusing buffer. The end of the input is an error.
func ReadFrame(r *bufio.Reader, buffer []byte) ([]byte, error) {
	remaining, err := binary.ReadUvarint(r)
	frame := buffer[:0]
	for err == nil && remaining > 0 {
		step, filled := int(min(remaining, frameStep)), len(frame)
		frame = slices.Grow(frame, step)[:filled+step]
		_, err = io.ReadFull(r, frame[filled:])
		remaining -= uint64(step)
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return frame, err
}

// ExpectFormat reads the byte that opens a stored stream, and refuses any but format.
func ExpectFormat(r *bufio.Reader, what string, format byte) error {
	found, err := r.ReadByte()
	if err != nil {
		return fmt.Errorf("read the format of a %s: %w", what, err)
	}
	if found != format {
		return fmt.Errorf("%s has format %d, and this build reads format %d", what, found, format)
	}
	return nil
}

// ExpectEnd reads to the end of r, where a checksummed stream reports damage.
func ExpectEnd(r *bufio.Reader) error {
	switch _, err := r.ReadByte(); {
	case err == nil:
		return errors.New("data follows the end of the stream")
	case errors.Is(err, io.EOF):
		return nil
	default:
		return err
	}
}
