// Package scenario reads the files that describe a federation and its workload to the simulator.
package scenario

import (
	"embed"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/spillway-db/spillway/overflow"
)

// Scenario is a scenario file. A tag gives a key's name, then the least and the most that it may be.
type Scenario struct {
	Name     string `key:"name"`
	About    string `key:"about"`
	Duration Time   `key:"duration,1s,720h"`
	Nodes    Count  `key:"nodes,1,10000"`

	JournalSize   Size `key:"journal_size,1MiB,1TiB"`
	PartitionSize Size `key:"partition_size,1MiB,1TiB"`
	MaxAge        Time `key:"max_age,1s,24h"`
	ReportDelay   Time `key:"report_delay,0s,10m"`
	// Tick is how often a node plans and reports. Review is how often its plan takes in the
	// partitions that have no requests.
	Tick   Time `key:"tick,10ms,1m"`
	Review Time `key:"review,0s,1h"`

	ReadPrice          Size `key:"read_price,0B,1GiB"`
	BigdataJoins       bool `key:"bigdata_joins"`
	HBaseMinCompaction Size `key:"hbase_min_compaction,0B,1TiB"`
	// Reads and Writes scale every rate of the workload.
	Reads  Share `key:"reads,0%,100000%"`
	Writes Share `key:"writes,0%,100000%"`

	Hardware Hardware `key:"hardware"`
	Row      Row      `key:"row"`
	Tables   []Table  `key:"tables"`
	Events   []Event  `key:"events"`
}

// Hardware is what each node has, and what work costs it.
type Hardware struct {
	Cores        Count `key:"cores,1,1024"`
	DiskSize     Size  `key:"disk_size,1GiB,1PiB"`
	DiskSpeed    Speed `key:"disk_speed,1MB/s,1TB/s"`
	NetworkSpeed Speed `key:"network_speed,1MB/s,1TB/s"`
	// MergeSpeed is how fast one core writes a segment.
	MergeSpeed Speed `key:"merge_speed,1MB/s,1TB/s"`
	ReadCPU    Time  `key:"read_cpu,0s,1s"`
	LayerCPU   Time  `key:"layer_cpu,0s,1s"`
	WriteCPU   Time  `key:"write_cpu,0s,1s"`
	// Commit is the time that an update of the metadata takes, and Takeover that of a failover.
	Commit   Time `key:"commit,1ms,10s"`
	Takeover Time `key:"takeover,0s,1h"`
	// Warmup is the half-life of the cache misses that follow a move.
	Warmup Time `key:"warmup,1ms,1h"`
}

// Row is the shape of every row.
type Row struct {
	Line
	// Size is what a client writes: the key, the qualifiers and the values.
	Size        Size  `key:"size,2B,256MiB"`
	Key         Size  `key:"key,1B,4KiB"`
	Cells       Count `key:"cells,1,1000000"`
	Compression Share `key:"compression,1%,100%"`
}

// A segment shares key prefixes, and adds a filter and an index.
const (
	storedRowBytes  = 4
	storedCellBytes = 12
	// StoredTombstone is the bytes that a deleted row takes up in a segment.
	StoredTombstone = storedRowBytes + storedCellBytes
)

// Stored returns the bytes that a row takes up in a segment.
func (r Row) Stored() float64 {
	return float64(r.Size)*float64(r.Compression) + storedRowBytes + float64(r.Cells)*storedCellBytes
}

// Table is a table as it starts, and what clients do to it.
type Table struct {
	Line
	Name string `key:"name"`
	// Rows is the number of keys, of which the share Filled is stored at the start.
	Rows   Count `key:"rows,0,1000000000000"`
	Filled Share `key:"filled,0%,100%"`
	// Partitions are of about equal size and dealt out evenly. Layout lists them one by one instead,
	// and then without Filled there are so many keys that every write is of a new row.
	Partitions Count    `key:"partitions,1,10000000"`
	Layout     []Placed `key:"layout"`
	Load       []Stream `key:"load"`
}

// Placed is one partition of a layout, with requests that are spread evenly over it.
type Placed struct {
	Line
	Size   Size  `key:"size,0B,1PiB"`
	Node   Count `key:"node,1,10000"`
	Reads  Rate  `key:"reads,0/s,1000000000/s"`
	Writes Rate  `key:"writes,0/s,1000000000/s"`

	// Rows is the number of its keys, and Filled the share of them that make up Size.
	Rows   int64
	Filled float64
}

// The operations of a stream.
const (
	Read   = "read"
	Write  = "write"
	Delete = "delete"
)

// The ways in which a stream chooses keys.
const (
	Uniform   = "uniform"
	Zipfian   = "zipfian"
	Hotspot   = "hotspot"
	Sweep     = "sweep"
	Ascending = "ascending"
	Latest    = "latest"
)

// Stream is requests of one kind, at a steady rate.
type Stream struct {
	Line
	Op   string `key:"op" oneof:"read write delete"`
	Keys string `key:"keys" oneof:"uniform zipfian hotspot sweep ascending latest"`
	Rate Rate   `key:"rate,0/s,1000000000/s"`
	// From and To are the part of the table's keys that it uses.
	From  Share `key:"from,0%,100%"`
	To    Share `key:"to,0%,100%"`
	Start Time  `key:"start,0s,720h"`
	Stop  Time  `key:"stop,0s,720h"`
	// Share is the width of a hotspot, or the part of the rows that a sweep touches as it passes.
	Share Share `key:"share,0.0001%,100%"`
	// Every is how often a hotspot jumps, and Window how far back the latest rows reach.
	Every  Time `key:"every,1s,720h"`
	Window Time `key:"window,1s,720h"`
}

// Event is something that happens to the federation. It does one of its three things.
type Event struct {
	Line
	At       Time  `key:"at,0s,720h"`
	AddNodes Count `key:"add_nodes,1,10000"`
	LoseNode Count `key:"lose_node,1,20000"`
	// Disk names a node whose free space something else takes to Free, in the course of Over.
	Disk Count `key:"disk,1,20000"`
	Free Size  `key:"free,0B,1PiB"`
	Over Time  `key:"over,0s,720h"`
}

func (s *Scenario) setDefaults() {
	daemon := overflow.DefaultConfig()
	*s = Scenario{
		Duration: 3600, Nodes: 3, Tick: 1, Reads: 1, Writes: 1, HBaseMinCompaction: 128 << 20,
		JournalSize: Size(daemon.JournalSize), PartitionSize: Size(daemon.PartitionSize),
		MaxAge: Time(daemon.MaxAge.Seconds()), ReadPrice: Size(daemon.ReadPrice),
		Row: Row{Size: 1024, Key: 16, Cells: 1, Compression: 1},
		Hardware: Hardware{
			Cores: 4, DiskSize: 500 << 30, DiskSpeed: 500e6, NetworkSpeed: 1250e6, MergeSpeed: 100e6,
			ReadCPU: 80e-6, LayerCPU: 10e-6, WriteCPU: 40e-6, Commit: 0.005, Takeover: 2, Warmup: 10,
		},
	}
}

func (s *Stream) setDefaults() { *s = Stream{Keys: Uniform, To: 1} }

// Partitions returns how many the tables start with.
func (s *Scenario) Partitions() (total int) {
	for i := range s.Tables {
		total += int(s.Tables[i].Partitions)
	}
	return total
}

// Planner returns the settings of the daemon's planner.
func (s *Scenario) Planner() overflow.Config {
	config := overflow.DefaultConfig()
	config.JournalSize, config.PartitionSize = int64(s.JournalSize), int64(s.PartitionSize)
	config.MaxAge, config.ReadPrice = s.MaxAge.Duration(), float64(s.ReadPrice)
	return config
}

// Duration converts the time.
func (t Time) Duration() time.Duration { return time.Duration(float64(t) * float64(time.Second)) }

//go:embed builtin/*.yaml
var builtin embed.FS

// Builtins returns the names of the built-in scenarios.
func Builtins() []string {
	return []string{"uniform", "zipfian", "sequential", "moving-hotspot", "mass-delete", "scale-out", "node-loss", "disk-full", "thousand-nodes"}
}

// Builtin returns the text of a built-in scenario.
func Builtin(name string) ([]byte, error) {
	if !slices.Contains(Builtins(), name) {
		return nil, fmt.Errorf("the built-in scenarios are %s", strings.Join(Builtins(), ", "))
	}
	return fs.ReadFile(builtin, "builtin/"+name+".yaml")
}
