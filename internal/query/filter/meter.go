package filter

// What work costs, in units of reading one small cell.
const (
	bytesPerUnit  = 1 << 10
	copiesPerUnit = 16
	stagesPerUnit = 4
	seekCost      = 16
)

// Meter counts work, so that a reader can keep a time limit without looking at the clock for each
// cell. Large values, seeks and costly filters count as several cells. The zero Meter never checks.
type Meter struct {
	// Every is how many cells' worth of work passes between calls of Check.
	Every int
	// Check may block. If it fails the read stops, and does not touch its cursor again.
	Check func() error

	spent int
	err   error
}

// Spend records work, and reports whether the read may go on.
func (m *Meter) Spend(units int) bool {
	if m.spent += units; m.spent >= m.Every {
		m.check()
	}
	return m.err == nil
}

// Err returns the failure that stopped the read, if one did.
func (m *Meter) Err() error { return m.err }

func (m *Meter) check() {
	m.spent = 0
	if m.Check != nil && m.err == nil {
		m.err = m.Check()
	}
}

func (m *Meter) fail(err error) {
	if m.err == nil {
		m.err = err
	}
}
