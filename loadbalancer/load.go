// Package loadbalancer scores nodes against each other and says where partitions should go. Its
// decisions are pure functions of the load reports and the metadata index.
//
// It is a part of the spillway binary. Programs should import package client.
package loadbalancer

import (
	"time"

	"github.com/spillway-db/spillway/metadata"
)

// HalfLife is how long a request takes to lose half of its weight in a Load.
const HalfLife = 3 * time.Second

// bytesPerRequest is how many bytes cost about as much to serve as one more row.
const bytesPerRequest = 4096

// Load is decayed rates per second, of rows and of their bytes.
type Load struct {
	Reads      float64 `cbor:"1,keyasint,omitempty"`
	ReadBytes  float64 `cbor:"2,keyasint,omitempty"`
	Writes     float64 `cbor:"3,keyasint,omitempty"`
	WriteBytes float64 `cbor:"4,keyasint,omitempty"`
}

// Cost weighs the rates as one figure, in requests for small rows per second. Wherever a load is a
// single number, it is this one.
func (l Load) Cost() float64 {
	return l.Reads + l.Writes + (l.ReadBytes+l.WriteBytes)/bytesPerRequest
}

// Add returns the combined rates.
func (l Load) Add(other Load) Load {
	return Load{l.Reads + other.Reads, l.ReadBytes + other.ReadBytes, l.Writes + other.Writes, l.WriteBytes + other.WriteBytes}
}

// Report is what a data service's leader tells the balancer, once every ReportInterval.
type Report struct {
	Service metadata.ServiceID `cbor:"1,keyasint"`
	// Node is the leader, and Taken is when it measured.
	Node  metadata.NodeID `cbor:"2,keyasint"`
	Taken time.Time       `cbor:"3,keyasint"`

	// Load, Partitions and Bytes are totals over the service's partitions.
	Load       Load  `cbor:"4,keyasint"`
	Partitions int   `cbor:"5,keyasint,omitempty"`
	Bytes      int64 `cbor:"6,keyasint,omitempty"`
	// Indivisible is the load of the hottest partition that no split can relieve.
	Indivisible float64 `cbor:"7,keyasint,omitempty"`

	// The rest describes the host. CPU and Memory are the fractions in use.
	CPU       float64 `cbor:"8,keyasint,omitempty"`
	Memory    float64 `cbor:"9,keyasint,omitempty"`
	DiskFree  int64   `cbor:"10,keyasint,omitempty"`
	DiskTotal int64   `cbor:"11,keyasint,omitempty"`
	LowDisk   bool    `cbor:"12,keyasint,omitempty"`
	// QueueDelay is how long a write has lately taken to be admitted and committed.
	QueueDelay time.Duration `cbor:"13,keyasint,omitempty"`
}
