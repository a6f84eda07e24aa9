package policy

import (
	"slices"

	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
	"github.com/spillway-db/spillway/sim/internal/world"
)

// HBase's defaults.
const (
	flushSize     = 128 << 20
	flushThreads  = 2
	blockingFiles = 16
	minFiles      = 3
	maxFiles      = 10
	fileRatio     = 1.2
	splitJitter   = 0.125
	// reopenSeconds is how long a region is closed for a split or a move.
	reopenSeconds = 1
)

// hbase models region servers with one column family. A partition is a region, a layer a store file,
// and the journal's size the limit on a server's memstores.
type hbase struct {
	w       *world.World
	servers map[*world.Service]*regionServer
	// jitter scales each region's split threshold.
	jitter map[metadata.PartitionID]float64
}

type regionServer struct {
	*hbase
	s *world.Service
	// flushing has the regions being flushed, and flushingBytes their snapshots' size.
	flushing      []*world.Part
	flushingBytes float64
	// queue has the regions that wait for the one compaction thread.
	queue      []*world.Part
	compacting *world.Part
	// references marks the daughters of a split that have not yet rewritten their parent's files.
	references map[*world.Part]bool
}

func newHBase(w *world.World) world.Policy {
	h := &hbase{w: w, servers: map[*world.Service]*regionServer{}, jitter: map[metadata.PartitionID]float64{}}
	w.Every(balancePeriod, balancePeriod, h.balance)
	return h
}

func (h *hbase) Open(s *world.Service) {
	h.servers[s], s.FullAt = &regionServer{hbase: h, s: s, references: map[*world.Part]bool{}}, float64(h.w.Scenario.JournalSize)
	for _, p := range s.Active {
		p.Sealed = 0
	}
}

func (h *hbase) Full(s *world.Service) { h.servers[s].flush() }

func (h *hbase) Tick(s *world.Service) {
	if !s.Home.Lost {
		h.servers[s].flush()
		return
	}
	// The master deals a dead server's regions out to the rest. Replaying its log is the last flush.
	alive := h.alive()
	for i, record := range slices.Collect(h.w.Index.Owned(s.ID)) {
		if p := h.w.Part(record.ID); !p.Busy && len(alive) > 0 {
			h.move(p, alive[i%len(alive)], func() {})
		}
	}
	h.w.RetireIfEmpty(s)
}

func (h *hbase) alive() []*world.Service {
	return slices.DeleteFunc(slices.Clone(h.w.Services), func(s *world.Service) bool { return s.Home.Lost })
}

// flush flushes the regions that are too large or too old, and the largest while memory is short.
func (r *regionServer) flush() {
	w, s := r.w, r.s
	for {
		var due, largest *world.Part
		var most float64
		s.Live = 0
		for _, p := range s.Active {
			if p.Busy || slices.Contains(r.flushing, p) {
				continue
			}
			bytes := w.Buffer(p, w.Now).Journal
			s.Live += bytes
			// A region with too many files puts its flush off, and its writers wait.
			if p.Held = len(p.View) > blockingFiles && bytes >= 4*min(flushSize, s.FullAt); bytes == 0 || len(p.View) > blockingFiles {
				continue
			}
			if bytes > most {
				largest, most = p, bytes
			}
			if bytes >= flushSize || (due == nil && overdue(w, p.Built) && overdue(w, w.Oldest(p))) {
				due = p
			}
		}
		if s.Held = s.Live+r.flushingBytes >= stopAt*s.FullAt; s.Live >= s.FullAt && largest != nil {
			due = largest
		}
		if due == nil || len(r.flushing) == flushThreads {
			return
		}
		r.flushRegion(due)
	}
}

func (r *regionServer) flushRegion(p *world.Part) {
	bytes := r.w.Buffer(p, r.w.Now).Journal
	r.flushing, r.flushingBytes, p.Sealed = append(r.flushing, p), r.flushingBytes+bytes, 1
	r.w.Build([]*world.Part{p}, r.w.Now, &r.w.Written().Builds, func() {
		r.flushing = slices.DeleteFunc(r.flushing, func(q *world.Part) bool { return q == p })
		r.flushingBytes, p.Sealed = r.flushingBytes-bytes, 0
		r.review(p)
		r.flush()
	})
}

func (r *regionServer) occupied(p *world.Part) bool {
	return p.Busy || r.compacting == p || slices.Contains(r.flushing, p)
}

// review splits a region that has outgrown its threshold, or else queues it for compaction.
func (r *regionServer) review(p *world.Part) {
	switch {
	case !r.occupied(p) && !r.references[p] && p.Bytes() > r.threshold(p) && r.split(p):
	case (len(p.View) >= minFiles || r.references[p]) && !slices.Contains(r.queue, p):
		r.queue = append(r.queue, p)
	}
	r.compact()
}

// threshold follows SteppingSplitPolicy.
func (r *regionServer) threshold(p *world.Part) float64 {
	if r.jitter[p.ID] == 0 {
		r.jitter[p.ID] = 1 + splitJitter*(2*r.w.Random.Float64()-1)
	}
	size := float64(r.w.Scenario.PartitionSize) * r.jitter[p.ID]
	for other := range r.w.Index.Owned(r.s.ID) {
		if other.ID != p.ID && other.Range.Table == p.Range.Table {
			return size
		}
	}
	return min(size, 2*flushSize)
}

// split closes a region and cuts it at the middle of its largest file.
func (r *regionServer) split(p *world.Part) bool {
	w := r.w
	largest := slices.MaxFunc(p.View, func(a, b partition.Layer) int { return int(a.Stats().Bytes - b.Stats().Bytes) })
	cuts := w.Cuts(partition.View{largest}, 2)
	if len(cuts) == 0 {
		return false
	}
	p.Busy, p.Held = true, true
	attempt := w.Begin(metadata.Split, p)
	w.Build([]*world.Part{p}, w.Now, &w.Written().Builds, func() {
		r.s.After(reopenSeconds, func() {
			for _, daughter := range attempt.Split(cuts, metadata.BySize, nil) {
				r.references[daughter] = true
				r.review(daughter)
			}
		})
	})
	return true
}

// compact gives the thread to the waiting region that has the most files.
func (r *regionServer) compact() {
	w := r.w
	for r.compacting == nil && len(r.queue) > 0 {
		p := slices.MaxFunc(r.queue, func(a, b *world.Part) int { return len(a.View) - len(b.View) })
		if r.queue = slices.DeleteFunc(r.queue, func(q *world.Part) bool { return q == p }); p.Busy || p.Service != r.s {
			continue
		}
		files, account := explore(p.View, int64(w.Scenario.HBaseMinCompaction)), &w.Written().Merges
		if r.references[p] {
			files, account = p.View, &w.Written().Splits
		}
		if len(files) == 0 {
			delete(r.references, p)
			continue
		}
		r.compacting = p
		w.Merge(p, files, account, func() {
			r.compacting = nil
			delete(r.references, p)
			r.review(p)
		})
	}
}

// explore follows ExploringCompactionPolicy. It returns the files to compact, if any.
func explore(files partition.View, minSize int64) partition.View {
	stuck := len(files) >= blockingFiles
	var best, smallest partition.View
	var bestBytes, smallestBytes int64
	for end := len(files); end >= minFiles; end-- {
		for start := end - minFiles; start >= max(0, end-maxFiles); start-- {
			window := files[start:end]
			var bytes, largest int64
			for _, file := range window {
				bytes, largest = bytes+file.Stats().Bytes, max(largest, file.Stats().Bytes)
			}
			if smallest == nil || bytes < smallestBytes {
				smallest, smallestBytes = window, bytes
			}
			if bytes >= minSize && float64(largest) > fileRatio*float64(bytes-largest) {
				continue
			}
			better := len(window) > len(best) || (len(window) == len(best) && bytes < bestBytes)
			if stuck && best != nil {
				better = float64(len(window))/float64(bytes) > 1.05*float64(len(best))/float64(bestBytes)
			}
			if better {
				best, bestBytes = window, bytes
			}
		}
	}
	if best == nil && stuck {
		return smallest
	}
	return best
}

// move closes a region, which flushes it, and opens it elsewhere. Its files stay where they are.
func (h *hbase) move(p *world.Part, target *world.Service, done func()) {
	from := h.servers[p.Service]
	p.Busy = true
	h.w.BeginMove(p, target).Move(reopenSeconds, 1, func() {
		to := h.servers[p.Service]
		if p.Busy = false; from.references[p] {
			delete(from.references, p)
			to.references[p] = true
		}
		if p.Service.Up() {
			to.review(p)
		}
		done()
	})
}
