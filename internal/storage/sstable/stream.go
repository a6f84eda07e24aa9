package sstable

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

const (
	// StreamedBytes is the size over which a writer passes a value on in pieces, and keeps no copy of it.
	StreamedBytes = 1 << 20
	pieceBytes    = 256 << 10
)

// stream writes the lone block of one entry. Snappy's format is a length and then steps that only look back,
// so pieces that were compressed apart make one frame.
func (w *Writer) stream(key, value []byte) error {
	head := binary.AppendUvarint(binary.AppendUvarint([]byte{0, 0}, uint64(len(key))), uint64(len(value)))
	restarts := binary.LittleEndian.AppendUint32(make([]byte, 4), 1)
	parts, start := [][]byte{append(head, key...), value, restarts}, w.size

	sum, compression := frameChecksum(w.framer.salt, start, nil), plain
	var err error
	emit := func(data []byte) {
		if err == nil {
			var written int
			written, err = w.to.Write(data)
			sum, w.size = crc32.Update(sum, castagnoli, data), w.size+int64(written)
		}
	}
	if w.framer.compresses(value) {
		compression = snappy
		emit(binary.AppendUvarint(nil, uint64(len(parts[0])+len(value)+len(restarts))))
	}
	for _, part := range parts {
		for piece := range slices.Chunk(part, pieceBytes) {
			if compression == snappy {
				w.framer.compress(piece)
				_, lengthBytes := binary.Uvarint(w.framer.compressed)
				piece = w.framer.compressed[lengthBytes:]
			}
			emit(piece)
		}
	}
	emit([]byte{compression})
	emit(binary.LittleEndian.AppendUint32(nil, sum))
	w.index(int(w.size - start))
	return err
}

// compresses judges a value by samples from all through it.
func (f *framer) compresses(value []byte) bool {
	const samples, sampleBytes = 8, 32 << 10
	compressed := 0
	for i := range samples {
		f.compress(value[i*(len(value)/samples):][:sampleBytes])
		compressed += len(f.compressed)
	}
	return saves(compressed, samples*sampleBytes)
}
