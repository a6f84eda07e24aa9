// Package loadbalancer scores nodes against each other and says where partitions should go. Its
// decisions are pure functions of the load reports and the metadata index.
//
// It is a part of the spillway binary. Programs should import package client.
package loadbalancer

// Load is decayed rates per second.
type Load struct {
	Reads      float64 `cbor:"1,keyasint,omitempty"`
	ReadBytes  float64 `cbor:"2,keyasint,omitempty"`
	Writes     float64 `cbor:"3,keyasint,omitempty"`
	WriteBytes float64 `cbor:"4,keyasint,omitempty"`
}

// Advice is what the balancer tells one data service.
type Advice struct{}
