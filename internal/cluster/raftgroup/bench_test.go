package raftgroup

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/shirou/gopsutil/v4/process"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func forEachSize(b *testing.B, operation func(leader *member) error) {
	for _, voters := range []int{1, 3} {
		for _, callers := range []int{1, 32} {
			b.Run(fmt.Sprintf("voters=%d/callers-per-cpu=%d", voters, callers), func(b *testing.B) {
				leader := newCluster(b, voters, 0).leader()
				b.SetParallelism(callers)
				b.ReportAllocs()
				b.ResetTimer()
				b.RunParallel(func(pb *testing.PB) {
					for pb.Next() {
						if err := operation(leader); err != nil {
							b.Error(err)
						}
					}
				})
			})
		}
	}
}

func BenchmarkPropose(b *testing.B) {
	data := make([]byte, 100)
	forEachSize(b, func(leader *member) error {
		_, err := leader.Propose(data).Wait()
		return err
	})
}

func BenchmarkConfirm(b *testing.B) {
	ctx := b.Context()
	forEachSize(b, func(leader *member) error { return leader.Confirm(ctx, leader.term()) })
}

// BenchmarkLeaderLoss measures the time from stopping a leader to its successor's first commit.
func BenchmarkLeaderLoss(b *testing.B) {
	for name, graceful := range map[string]bool{"abrupt": false, "graceful": true} {
		b.Run(name, func(b *testing.B) {
			c := newCluster(b, 3, 0)
			var gaps []time.Duration
			for b.Loop() {
				c.converge()
				leader := c.write("entry", 1, 1)
				start := time.Now()
				if graceful {
					testutil.Must(b, leader.Transfer(b.Context(), ""))
				}
				c.stop(leader.node)
				testutil.Must(b, poll(b.Context(), func() bool {
					return slices.ContainsFunc(c.followers(leader), func(m *member) bool {
						_, err := m.Propose(nil).Wait()
						return err == nil
					})
				}))
				gaps = append(gaps, time.Since(start))
				c.start(leader.node)
			}
			slices.Sort(gaps)
			b.ReportMetric(gaps[len(gaps)/2].Seconds()*1000, "median-ms")
			b.ReportMetric(slices.Max(gaps).Seconds()*1000, "worst-ms")
		})
	}
}

// BenchmarkIdle measures what groups of three cost when nothing is written.
func BenchmarkIdle(b *testing.B) {
	for _, groups := range []int{4, 40} {
		b.Run(fmt.Sprintf("groups=%d", groups), func(b *testing.B) {
			terms := map[*member]uint64{}
			for range groups {
				leader := newCluster(b, 3, 0).leader()
				terms[leader] = leader.term()
			}
			self, err := process.NewProcess(int32(os.Getpid()))
			testutil.Must(b, err)
			before, err := self.Times()
			testutil.Must(b, err)
			for b.Loop() {
				time.Sleep(time.Second)
			}
			after, err := self.Times()
			testutil.Must(b, err)
			var elections uint64
			for leader, term := range terms {
				elections += leader.raft.CurrentTerm() - term
			}
			b.ReportMetric(100*(after.User+after.System-before.User-before.System)/b.Elapsed().Seconds()/float64(groups), "%cpu/group")
			b.ReportMetric(float64(elections), "elections")
		})
	}
}
