// Package node assembles one Spillway process from its parts, and starts and stops them in order.
//
// It is a wing of its own, for wiring and the data directory. It may import api and all that api may.
package node
