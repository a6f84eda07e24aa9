// Package health is where the parts of a node report what keeps failing, so that status, the console
// and the metrics can show it with its cause and the next step.
package health

import "time"

// Kind is a class of problem. It is a metric's label and a value in JSON, so kinds are few and fixed.
type Kind string

// The kinds of problem.
const (
	Store            Kind = "store"
	Build            Kind = "build"
	Merge            Kind = "merge"
	Task             Kind = "task"
	RecoverySnapshot Kind = "recovery_snapshot"
	Collection       Kind = "collection"
	Reload           Kind = "reload"
	Certificate      Kind = "certificate"
	Settings         Kind = "settings"
	Index            Kind = "index"
	Journal          Kind = "journal"
	Replication      Kind = "replication"
	Balancer         Kind = "balancer"
	Reservations     Kind = "reservations"
	Cache            Kind = "cache"
	Disk             Kind = "disk"
	Memory           Kind = "memory"
	Network          Kind = "network"
	Startup          Kind = "startup"
	Damage           Kind = "damage"
	Behind           Kind = "behind"
	Clock            Kind = "clock"
)

// Kinds lists every Kind.
func Kinds() []Kind {
	return []Kind{
		Store, Build, Merge, Task, RecoverySnapshot, Collection, Reload, Certificate, Settings, Index, Journal,
		Replication, Balancer, Reservations, Cache, Disk, Memory, Network, Startup, Damage, Behind, Clock,
	}
}

// Topic names one thing that can go wrong. Nodes that report the same Topic share one warning, so
// Subject should not name the node.
type Topic struct {
	Kind Kind
	// Subject says what is wrong, as a clause: "recovery snapshots cannot be stored".
	Subject string
	// Instance tells apart a node's activities that have one Subject, such as the builds of two journals,
	// so that the success of one does not hide the failure of another. It is never shown.
	Instance uint64
}

// Problem is something that is wrong now.
type Problem struct {
	Topic
	// Cause is the last error.
	Cause string
	// Next is what the operator should do.
	Next string
	// For is how long it has lasted, by the monotonic clock.
	For time.Duration
}

// String puts the problem in one line, for an error or a log.
func (p Problem) String() string { return p.Subject + ": " + p.Cause }
