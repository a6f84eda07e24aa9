package world

import "github.com/spillway-db/spillway/metadata"

// Result is what a run measured.
type Result struct {
	Scenario string `json:"scenario"`
	Policy   string `json:"policy"`
	Seed     uint64 `json:"seed"`
	// Setting is the value that a sweep gave to its key, as key=value.
	Setting string `json:"setting,omitempty"`

	// WriteAmplification is all of Written, until the federation settled, over ClientBytes.
	WriteAmplification float64 `json:"write_amplification"`
	// MeanReadDepth is the number of journals and segments under a key, weighted by reads.
	MeanReadDepth float64 `json:"mean_read_depth"`
	// SpaceAmplification is the bytes of all segments over those of the live rows, once settled.
	SpaceAmplification float64 `json:"space_amplification"`
	// LoadImbalance is the busiest node's requests over the mean, averaged over time.
	LoadImbalance float64 `json:"load_imbalance"`
	Moves         int     `json:"moves"`
	// LateMoves are those in the last quarter of the workload.
	LateMoves int `json:"late_moves"`
	// StallSeconds is the time for which writes were held back, weighted by the share that were.
	StallSeconds float64 `json:"stall_seconds"`
	// ColdReads is the share of reads that missed a cache because their partition had just arrived.
	ColdReads  float64 `json:"cold_reads"`
	Partitions int     `json:"partitions"`

	ClientBytes float64                 `json:"client_bytes"`
	Written     Written                 `json:"bytes_written"`
	Actions     map[metadata.Action]int `json:"actions"`
	// Seconds is how long the workload ran, and SettledSeconds when the last task ended.
	Seconds        float64 `json:"seconds"`
	SettledSeconds float64 `json:"settled_seconds"`

	Samples  []Sample  `json:"-"`
	Reshapes []Reshape `json:"-"`
}

// Written is bytes, by what they were written for.
type Written struct {
	Log       float64 `json:"log"`
	Snapshots float64 `json:"snapshots"`
	Carried   float64 `json:"carried"`
	Builds    float64 `json:"builds"`
	Merges    float64 `json:"merges"`
	Splits    float64 `json:"splits"`
	Joins     float64 `json:"joins"`
	Moves     float64 `json:"moves"`
}

// Total returns the sum.
func (w *Written) Total() float64 {
	return w.Log + w.Snapshots + w.Carried + w.Builds + w.Merges + w.Splits + w.Joins + w.Moves
}

// Sample is the state of a run at one time. ReadDepth, Loads and Imbalance are over the time since
// the last, and WriteAmplification, Written and StallSeconds since the start.
type Sample struct {
	At                                                            float64
	WriteAmplification, ReadDepth, Space, Imbalance, StallSeconds float64
	Partitions                                                    int
	Written                                                       Written
	// Loads has each node's requests per second.
	Loads []float64
	// Owners has the number of the node, from 0, that serves each of MapRows evenly spaced keys.
	Owners []int
}

// MapRows is the resolution of the map of the key space.
const MapRows = 240

// Reshape is a split, a join or a move. From and To are where, as shares of the key space.
type Reshape struct {
	At       float64
	Action   metadata.Action
	From, To float64
}
