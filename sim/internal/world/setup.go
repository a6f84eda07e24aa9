package world

import (
	"fmt"
	"slices"
	"time"

	"github.com/spillway-db/spillway/internal/base/cell"
	"github.com/spillway-db/spillway/metadata"
	"github.com/spillway-db/spillway/partition"
	"github.com/spillway-db/spillway/sim/internal/rows"
	"github.com/spillway-db/spillway/sim/internal/scenario"
)

// initialAge is how long before the run its stored data was written.
const initialAge = time.Hour

func (w *World) found() {
	s := w.Scenario
	founder := metadata.Node{ID: "node-1", Name: "node-1", Roles: []metadata.Role{metadata.RoleData}}
	w.Apply(metadata.Command{Found: &metadata.Found{Federation: metadata.Federation{ID: "simulated", Replicas: 3}, Founder: founder}})
	for range int(s.Nodes) {
		w.addNode()
	}
	for i := range s.Tables {
		w.createTable(&s.Tables[i])
	}
	for _, event := range s.Events {
		w.After(float64(event.At), func() { w.happen(event) })
	}
}

func (w *World) addNode() {
	name, size := fmt.Sprint("node-", len(w.Hosts)+1), float64(w.Scenario.Hardware.DiskSize)
	h := &Host{ID: metadata.NodeID(name), w: w, freeTo: size}
	w.Apply(metadata.Command{Register: &metadata.Register{Node: metadata.Node{ID: h.ID, Name: name, Roles: []metadata.Role{metadata.RoleData}}}})
	opened := w.Apply(metadata.Command{OpenService: &metadata.OpenService{Home: h.ID}})
	s := &Service{ID: metadata.ServiceID(opened.ID), Home: h, w: w, advanced: w.Now}
	w.Hosts, w.Services, w.services[s.ID] = append(w.Hosts, h), append(w.Services, s), s
	w.lead(s, h)
	tick := float64(w.Scenario.Tick)
	w.Every(tick*w.Random.Float64(), tick, s.tick)
}

// lead makes a host the leader of a service, which aborts what the last one left in flight.
func (w *World) lead(s *Service, h *Host) {
	s.Advance()
	before := w.Index.LastEvent
	s.term++
	w.Apply(metadata.Command{Lead: &metadata.Lead{Group: s.ID, Node: h.ID, Term: s.term}})
	w.attempts -= int(w.Index.LastEvent - before)
	s.Host, s.down, s.Held, h.services = h, false, false, append(h.services, s)
	for record := range w.Index.Owned(s.ID) {
		if p := w.parts[record.ID]; p != nil {
			p.Rates, p.Held, p.Busy, p.cold = p.Rates.Plus(p.Rates, -1), false, false, 1
		}
	}
	w.policy.Open(s)
}

func (w *World) happen(event scenario.Event) {
	for range int(event.AddNodes) {
		w.addNode()
	}
	if event.Disk > 0 {
		h := w.Hosts[int(event.Disk)-1]
		h.freeFrom, h.diskFrom = h.DiskFree(), w.Now
		h.freeTo, h.diskTo = float64(min(event.Free, w.Scenario.Hardware.DiskSize)), w.Now+float64(event.Over)
	}
	if event.LoseNode > 0 {
		w.lose(int(event.LoseNode) - 1)
	}
}

// lose ends a host. After a pause, the next one that is alive takes its services over.
func (w *World) lose(number int) {
	h := w.Hosts[number]
	for _, s := range h.services {
		s.Advance()
		s.down = true
		w.After(float64(w.Scenario.Hardware.Takeover), func() {
			others := slices.Concat(w.Hosts[number:], w.Hosts[:number])
			w.lead(s, others[slices.IndexFunc(others, func(h *Host) bool { return !h.Lost })])
		})
	}
	h.Lost, h.services, h.jobs = true, nil, nil
	h.share()
}

// RetireIfEmpty removes a service whose home is lost, once it owns nothing.
func (w *World) RetireIfEmpty(s *Service) {
	if !s.Home.Lost || s.down || w.Index.Holdings(s.ID).Partitions > 0 {
		return
	}
	before := w.Index.LastEvent
	w.Apply(metadata.Command{RetireService: &metadata.RetireService{Service: s.ID}})
	w.attempts -= int(w.Index.LastEvent - before)
	gone := func(other *Service) bool { return other == s }
	s.down, s.Host.services, w.Services = true, slices.DeleteFunc(s.Host.services, gone), slices.DeleteFunc(slices.Clone(w.Services), gone)
	delete(w.services, s.ID)
}

// initialContent returns what a table holds at the start.
func initialContent(table *scenario.Table, id cell.TableID) (content rows.Content) {
	first := rows.OfTable(id).Lo
	if len(table.Layout) == 0 {
		return content.Append(rows.Run{Span: rows.Span{Lo: first, Hi: first + int64(table.Rows)}, Value: float64(table.Filled)})
	}
	for _, placed := range table.Layout {
		content = content.Append(rows.Run{Span: rows.Span{Lo: first, Hi: first + placed.Rows}, Value: placed.Filled})
		first += placed.Rows
	}
	return content
}

// layout returns the first row of each of a table's partitions, counted from the table's, and their owners.
func (w *World) layout(table *scenario.Table) (starts []int64, owners []metadata.ServiceID) {
	var next int64
	for _, placed := range table.Layout {
		starts, owners = append(starts, next), append(owners, w.Services[int(placed.Node)-1].ID)
		next += placed.Rows
	}
	each, first := float64(table.Rows/table.Partitions), int(w.Index.LastTable)
	for i := 0; len(table.Layout) == 0 && i < int(table.Partitions); i++ {
		start := float64(i) * each
		if i > 0 && each >= 4 {
			start += each * (w.Random.Float64() - 0.5) / 2
		}
		starts, owners = append(starts, int64(start)), append(owners, w.Services[(first+i)%len(w.Services)].ID)
	}
	if len(table.Layout) == 0 {
		w.Random.Shuffle(len(owners), func(i, j int) { owners[i], owners[j] = owners[j], owners[i] })
	}
	return starts, owners
}

// createTable creates an empty table as a client would. One with data is installed as if it had grown
// and split long ago, with one segment for each partition.
func (w *World) createTable(table *scenario.Table) {
	starts, owners := w.layout(table)
	initial := initialContent(table, w.Index.LastTable+1)
	w.initial = append(w.initial, initial)
	create := &metadata.CreateTable{Table: metadata.Table{Name: fmt.Sprint(w.Index.LastTable+1, "/", table.Name)}, Owners: owners[:1]}
	if len(initial) == 0 {
		for _, start := range starts[1:] {
			create.Splits = append(create.Splits, rows.Key(start))
		}
		create.Owners = owners
	}
	id := cell.TableID(w.Apply(metadata.Command{CreateTable: create}).ID)
	if w.partitions[id] = len(starts); len(initial) > 0 {
		w.install(id, starts, owners)
	}
	for record := range w.Index.Partitions(partition.Range{Table: id}) {
		if w.Workload.Touches(rows.OfRange(record.Range)) {
			w.adopt(record)
		}
	}
}

func (w *World) install(id cell.TableID, starts []int64, owners []metadata.ServiceID) {
	change := &metadata.Change{Header: w.Index.Header}
	change.Partitions.Deleted = []metadata.PartitionID{w.Index.Locate(id, "").ID}
	whole, initial, made := rows.OfTable(id), w.initial[id-1], epoch.Add(-initialAge)
	start := ""
	for i := range starts {
		span := rows.Span{Lo: whole.Lo + starts[i], Hi: whole.Hi}
		if i+1 < len(starts) {
			span.Hi = whole.Lo + starts[i+1]
		}
		change.Header.LastID += 2
		p := &metadata.Partition{
			ID: metadata.PartitionID(change.Header.LastID), Range: partition.Range{Table: id, Start: start, End: rows.Key(span.Hi)},
			Owner: owners[i], Epoch: 1, Reshaped: made, Boundary: metadata.Boundary{Cause: metadata.BySize, Drawn: made},
		}
		content := initial.Clip(span)
		if stats := w.sizes.storedStats(content); stats.Bytes > 0 {
			slice := partition.Slice{Segment: partition.SegmentID(p.ID - 1), Range: p.Range, Stats: stats}
			if p.Range.End == "" {
				slice.Range = content.Extent().Range()
			}
			p.View, p.Loaded, w.stored = partition.View{{slice}}, stats.Bytes, w.stored+float64(stats.Bytes)
			change.Segments.Put = append(change.Segments.Put, &metadata.Segment{
				ID: slice.Segment, Bytes: stats.Bytes, Used: stats.Bytes, Refs: 1, Written: made.UnixMicro(), Merged: true,
			})
		}
		change.Partitions.Put, start = append(change.Partitions.Put, p), p.Range.End
	}
	w.Index.Install(change)
}
