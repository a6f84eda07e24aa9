package partitionscan

import (
	"cmp"
	"time"

	"github.com/spillway-db/spillway/internal/base/grant"
)

// AwaitMemory follows a scan that ended with grant.ErrShort. It has sink drop the row that is open, if one is,
// and then waits for a grant. Heartbeats go on meanwhile.
func AwaitMemory(account *grant.Account, sink Sink, open bool, heartbeat time.Duration) error {
	account.LetGo()
	if open {
		if err := sink.Send(&Batch{Reset: true}); err != nil {
			return err
		}
	}
	return account.Await(pulseFor(cmp.Or(heartbeat, DefaultHeartbeat)), func() error { return sink.Send(&Batch{}) })
}

// EndsRow reports whether the batch takes its scan further, to a place from which it could start again at no cost.
func (b *Batch) EndsRow() bool { return len(b.Scanned) > 0 && !b.Open && !b.Last }
