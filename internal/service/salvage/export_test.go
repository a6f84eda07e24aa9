package salvage

// SetBufferBytes lets a small journal be replayed in many parts.
func (s *Survivors) SetBufferBytes(bytes int64) { s.bufferBytes = bytes }
