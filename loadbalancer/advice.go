package loadbalancer

import (
	"slices"
	"time"

	"github.com/spillway-db/spillway/metadata"
)

// Goal is why a data service should give partitions away.
type Goal string

// The goals. A pause stops only the first two.
const (
	EvenLoad  Goal = "even load"
	EvenBytes Goal = "even bytes"
	// SpareDisk sheds the partitions that are being written.
	SpareDisk Goal = "spare disk"
	// Evacuate sheds everything.
	Evacuate Goal = "evacuate"
)

// Advice is what the balancer tells one data service. It says how much should go where; the service
// picks the partitions, since only it knows their loads. The zero Advice asks for nothing.
type Advice struct {
	// Expires is when the advice stops counting.
	Expires time.Time `cbor:"1,keyasint"`
	// Avoid lists, in order, the services that must be sent nothing although the index shows no
	// fault in them. All other Eligible services are live targets.
	Avoid []metadata.ServiceID `cbor:"2,keyasint,omitempty"`
	// Share is the load that this service would have if all were even.
	Share float64 `cbor:"3,keyasint,omitempty"`
	// Idle says that requests have all but stopped everywhere, whatever the decayed rates still show.
	Idle bool `cbor:"4,keyasint,omitempty"`

	Goal   Goal    `cbor:"5,keyasint,omitempty"`
	Orders []Order `cbor:"6,keyasint,omitempty"`
	// Reason gives the figures behind the orders.
	Reason string `cbor:"7,keyasint,omitempty"`
	// After is the last event that the orders allow for. Orders that even things out are good for one
	// batch of moves: once the service has ended a move after this event, they are spent.
	After metadata.EventNumber `cbor:"8,keyasint,omitempty"`
}

// Order asks for partitions to be sent to one target.
type Order struct {
	Target metadata.ServiceID `cbor:"1,keyasint"`
	// Amount is the load to send, or the bytes under EvenBytes. When everything must go, it is the
	// target's part of the whole.
	Amount float64 `cbor:"2,keyasint"`
	// Gap is how far the target lies below the sender, after what others were told to send it.
	// Sending that much would only make them change places.
	Gap float64 `cbor:"3,keyasint,omitempty"`
}

// Accepts reports whether a data service is a live target for partitions.
func (a Advice) Accepts(state *metadata.State, id metadata.ServiceID) bool {
	_, avoided := slices.BinarySearch(a.Avoid, id)
	return !avoided && Eligible(state, state.Service(id))
}

// Eligible reports whether the index shows a data service fit to take partitions: it exists, its home
// is an active data node, and no other node has had to take it over.
func Eligible(state *metadata.State, service *metadata.Service) bool {
	return service != nil && !Leaving(state, service) && !away(service)
}

// Leaving reports whether a data service's home is being drained, was removed or has given up its role.
func Leaving(state *metadata.State, service *metadata.Service) bool {
	home := state.Node(service.Home)
	return home == nil || home.Standing != metadata.Active || !home.Has(metadata.RoleData)
}

func away(service *metadata.Service) bool {
	return service.Group.Leader != "" && service.Group.Leader != service.Home
}
