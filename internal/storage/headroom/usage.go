// Package headroom measures what a node has left of its processors, memory and disks, and says which
// writes a disk still has room for.
package headroom

import (
	"errors"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/shirou/gopsutil/v4/cpu"
	"github.com/shirou/gopsutil/v4/mem"
)

// usageLife is how long a measurement stands. The kernel counts time in ticks, so a shorter span is noise.
const usageLife = 500 * time.Millisecond

// Usage is the fractions of the host that are in use.
type Usage struct{ CPU, Memory float64 }

// Meter measures Usage when asked. The zero value is ready for concurrent use.
type Meter struct {
	mu     sync.Mutex
	last   clocks
	latest Usage
}

// clocks is processor time so far, in seconds.
type clocks struct {
	at                  time.Time
	busy, idle, process float64
}

// Usage covers the time since the last measurement. The first has no figure for CPU.
func (m *Meter) Usage() (Usage, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if time.Since(m.last.at) < usageLife {
		return m.latest, nil
	}
	now, err := readClocks()
	if err != nil {
		return Usage{}, err
	}
	memory, err := mem.VirtualMemory()
	if err != nil {
		return Usage{}, err
	}
	m.latest.Memory = fraction(float64(memory.Total)-float64(memory.Available), float64(memory.Total))
	if !m.last.at.IsZero() {
		m.latest.CPU = now.usedSince(m.last, runtime.GOMAXPROCS(0))
	}
	m.last = now
	return m.latest, nil
}

func readClocks() (clocks, error) {
	var own syscall.Rusage
	times, err := cpu.Times(false)
	if err = errors.Join(err, syscall.Getrusage(syscall.RUSAGE_SELF, &own)); err != nil {
		return clocks{}, err
	}
	read := clocks{at: time.Now(), process: time.Duration(own.Utime.Nano() + own.Stime.Nano()).Seconds()}
	for _, t := range times {
		read.busy += t.User + t.Nice + t.System + t.Irq + t.Softirq + t.Steal
		read.idle += t.Idle + t.Iowait
	}
	return read, nil
}

// usedSince is the host's load or, if higher, the process's use of the processors that it may have: a
// container can be at its limit on an idle machine.
func (c clocks) usedSince(before clocks, processors int) float64 {
	busy := c.busy - before.busy
	return max(fraction(busy, busy+c.idle-before.idle), fraction(c.process-before.process, c.at.Sub(before.at).Seconds()*float64(processors)))
}

func fraction(part, whole float64) float64 {
	if whole <= 0 {
		return 0
	}
	return min(max(part/whole, 0), 1)
}
