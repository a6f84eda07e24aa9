package partitionscan

// Held returns how many bytes are in use.
func (b *Budget) Held() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.total
}
