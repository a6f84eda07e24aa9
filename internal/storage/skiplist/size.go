package skiplist

// Bytes returns the memory that the list takes. Any goroutine may call it.
func (l *List) Bytes() (bytes int64) {
	for _, chunk := range *l.chunks.Load() {
		bytes += int64(len(chunk))
	}
	return bytes
}
