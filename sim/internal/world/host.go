package world

import (
	"math"
	"slices"

	"github.com/spillway-db/spillway/metadata"
)

const (
	// A disk is low under the first share of its size, and refuses writes under the second.
	lowDiskShare = 0.05
	reserveShare = 0.01
	// spareShare is what tasks get of a resource that requests would use up.
	spareShare = 0.1
	// readCost is what reading a byte costs a task, against writing one.
	readCost = 0.3
)

// Host is a machine. Requests have the first call on it, and tasks share the rest equally.
type Host struct {
	ID   metadata.NodeID
	Lost bool

	w        *World
	services []*Service
	jobs     []*job
	// speed is the bytes per second that each job has had since updated.
	speed, updated float64
	// plan numbers the latest prediction of when a job will end.
	plan int
	// The free space of its disk goes in a straight line between two times.
	diskFrom, diskTo, freeFrom, freeTo float64
	// requests counts those since the last sample.
	requests float64
}

type job struct {
	left float64
	done func()
}

// demand is the cores, and the bytes per second, that requests take up.
type demand struct{ cores, disk, network float64 }

func (h *Host) demand() (total demand) {
	for _, s := range h.services {
		total = demand{total.cores + s.demand.cores, total.disk + s.demand.disk, total.network + s.demand.network}
	}
	return total
}

// strain returns the requests' demand on the scarcest resource, over what there is of it.
func (h *Host) strain() float64 {
	hw, d := &h.w.Scenario.Hardware, h.demand()
	return max(d.cores/float64(hw.Cores), d.disk/float64(hw.DiskSpeed), d.network/float64(hw.NetworkSpeed))
}

// CPU returns the share of the cores that is in use.
func (h *Host) CPU() float64 {
	hw := &h.w.Scenario.Hardware
	return min(1, (h.demand().cores+float64(len(h.jobs))*h.speed/float64(hw.MergeSpeed))/float64(hw.Cores))
}

// QueueDelay returns the seconds for which a request waits, as at a single server with random arrivals.
func (h *Host) QueueDelay() float64 {
	busy := min(h.strain(), 0.9999)
	return float64(h.w.Scenario.Hardware.WriteCPU) * busy / (1 - busy)
}

// DiskFree returns the free bytes of the host's disk.
func (h *Host) DiskFree() float64 {
	if h.w.Now >= h.diskTo {
		return h.freeTo
	}
	return h.freeFrom + (h.freeTo-h.freeFrom)*(h.w.Now-h.diskFrom)/(h.diskTo-h.diskFrom)
}

// LowDisk reports whether the disk is nearly full.
func (h *Host) LowDisk() bool {
	return h.DiskFree() < lowDiskShare*float64(h.w.Scenario.Hardware.DiskSize)
}

// DiskFull reports whether only the reserve is left.
func (h *Host) DiskFull() bool {
	return h.DiskFree() < reserveShare*float64(h.w.Scenario.Hardware.DiskSize)
}

// work calls done when the host has read and written so many bytes, give or take a tenth.
func (h *Host) work(read, written float64, done func()) {
	h.progress()
	h.jobs = append(h.jobs, &job{left: (written + readCost*read) * (0.9 + 0.2*h.w.Random.Float64()), done: done})
	h.share()
}

func (h *Host) progress() {
	for _, j := range h.jobs {
		j.left -= h.speed * (h.w.Now - h.updated)
	}
	h.updated = h.w.Now
}

// share divides the host among its jobs, and schedules the end of the first.
func (h *Host) share() {
	h.progress()
	if h.plan++; len(h.jobs) == 0 {
		return
	}
	hw, d, n := &h.w.Scenario.Hardware, h.demand(), float64(len(h.jobs))
	each := func(has, used float64) float64 { return max(has-used, spareShare*has) / n }
	h.speed = min(
		float64(hw.MergeSpeed)*min(1, each(float64(hw.Cores), d.cores)),
		each(float64(hw.DiskSpeed), d.disk), each(float64(hw.NetworkSpeed), d.network))
	first, plan := &job{left: math.Inf(1)}, h.plan
	for _, j := range h.jobs {
		if j.left < first.left {
			first = j
		}
	}
	h.w.After(max(0, first.left)/h.speed, func() {
		if h.plan != plan {
			return
		}
		h.jobs = slices.DeleteFunc(h.jobs, func(j *job) bool { return j == first })
		h.share()
		first.done()
	})
}
