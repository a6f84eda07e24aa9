package memorybudget

import "errors"

// Pressure says what the gate is holding back for want of heap, or returns nil.
func (g *Gate) Pressure() error {
	switch {
	case g.full.Load():
		return errors.New("all requests are refused until some is free")
	case g.crowded.Load():
		return errors.New("large reads are held back until some is free")
	default:
		return nil
	}
}
