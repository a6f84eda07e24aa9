package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
)

// These limits keep a slip of the pen from filling the memory.
const (
	maxJumps      = 10_000
	maxPartitions = 10_000_000
	maxRows       = 1_000_000_000_000
	maxTables     = 100_000
)

// validate checks what no single key can, and fills in what follows from others.
func (s *Scenario) validate() error {
	if len(s.Tables) == 0 || len(s.Tables) > maxTables {
		return fmt.Errorf("the scenario needs from 1 to %d tables", maxTables)
	}
	if s.Row.Key >= s.Row.Size {
		return s.Row.errorf("a row's size includes its key, so it must be the larger")
	}
	for i := range s.Tables {
		table := &s.Tables[i]
		if err := s.validateTable(table); err != nil {
			return err
		}
		table.Name = cmp.Or(table.Name, fmt.Sprint("table-", i+1))
	}
	if s.Partitions() > maxPartitions {
		return errors.New("the tables have over ten million partitions")
	}
	return s.validateEvents()
}

func (s *Scenario) validateTable(t *Table) error {
	if len(t.Layout) > 0 && (t.Rows > 0 || t.Partitions > 0) {
		return t.errorf("a table with a layout takes its rows and partitions from it")
	}
	for i := range t.Layout {
		placed := &t.Layout[i]
		stored, keys := float64(placed.Size)/s.Row.Stored(), float64(maxRows/len(t.Layout))
		if t.Filled > 0 {
			keys = max(1, math.Ceil(stored/float64(t.Filled)))
		}
		placed.Rows, placed.Filled = int64(keys), stored/keys
		t.Rows, t.Partitions = t.Rows+Count(keys), t.Partitions+1
		switch {
		case placed.Node == 0 || placed.Node > s.Nodes:
			return placed.errorf("the partition needs a node from 1 to %.0f", s.Nodes)
		case t.Rows > maxRows || stored > keys:
			return placed.errorf("the partition takes the table past 10^12 rows")
		}
	}
	if t.Partitions = max(1, t.Partitions); t.Partitions > max(1, t.Rows) {
		return t.errorf("the table has more partitions than rows")
	}
	ascending := 0
	for i := range t.Load {
		if t.Load[i].Keys == Ascending {
			ascending++
		}
	}
	for i := range t.Load {
		stream := &t.Load[i]
		if err := s.validateStream(stream, t, ascending); err != nil {
			return stream.errorf("%v", err)
		}
	}
	return nil
}

func (s *Scenario) validateStream(stream *Stream, t *Table, ascending int) error {
	appended := stream.Keys == Ascending || stream.Keys == Latest
	switch {
	case stream.Op == "" || stream.Rate == 0:
		return errors.New("a stream needs an op and a rate")
	case stream.Stop != 0 && stream.Stop <= stream.Start:
		return errors.New("the stream stops before it starts")
	case !appended && float64(stream.To-stream.From)*float64(t.Rows) < 1:
		return errors.New("the stream has no rows: give the table rows, and keep from below to")
	case appended && (stream.From != 0 || stream.To != 1):
		return fmt.Errorf("%s keys lie past the table's rows, so from and to do not apply", stream.Keys)
	case stream.Keys == Ascending && (stream.Op != Write || ascending > 1 || float64(stream.Rate)*float64(s.Writes)*float64(s.Duration) > 8e12):
		return errors.New("a table may have one ascending stream, which writes, and at most 8×10^12 rows")
	case stream.Keys == Latest && (stream.Op != Read || ascending == 0):
		return errors.New("latest keys are for reading what the table's ascending stream writes")
	case (stream.Window != 0) != (stream.Keys == Latest):
		return errors.New("latest keys need a window, and no others take one")
	case stream.Keys == Hotspot && (stream.Share == 0 || (stream.Every != 0 && s.Duration/stream.Every > maxJumps)):
		return fmt.Errorf("a hotspot needs a share, and may jump at most %d times", maxJumps)
	case stream.Keys != Hotspot && (stream.Every != 0 || (stream.Share != 0 && stream.Keys != Sweep)):
		return errors.New("every is for a hotspot, and share for a hotspot or a sweep")
	}
	stream.Stop, stream.Share = min(cmp.Or(stream.Stop, s.Duration), s.Duration), cmp.Or(stream.Share, 1)
	return nil
}

func (s *Scenario) validateEvents() error {
	slices.SortStableFunc(s.Events, func(a, b Event) int { return cmp.Compare(a.At, b.At) })
	nodes, lost := s.Nodes, map[Count]bool{}
	for _, event := range s.Events {
		node := max(event.LoseNode, event.Disk)
		switch {
		case event.AddNodes+event.LoseNode+event.Disk != max(event.AddNodes, node) || event.AddNodes+node == 0:
			return event.errorf("an event needs exactly one of add_nodes, lose_node and disk")
		case event.Disk == 0 && (event.Free != 0 || event.Over != 0):
			return event.errorf("free and over go with disk")
		case node > nodes || lost[node]:
			return event.errorf("there is no node %.0f at that time", node)
		case event.LoseNode != 0 && len(lost)+1 == int(nodes):
			return event.errorf("that is the last node")
		case event.LoseNode != 0:
			lost[node] = true
		}
		nodes += event.AddNodes
	}
	return nil
}
