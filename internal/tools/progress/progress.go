// Package progress shows how far a long job has got: as a bar on a terminal, and elsewhere as a line
// every few seconds, so that a quick job prints nothing into a log.
package progress

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/term"
)

const (
	redrawEvery = 100 * time.Millisecond
	logEvery    = 5 * time.Second
	barCells    = 24
	eraseLine   = "\r\x1b[K"
)

// Unit is what a bar counts. Any plural noun will do.
type Unit string

// Bytes prints amounts as sizes, and Time prints only how long the job has taken.
const (
	Bytes Unit = "bytes"
	Time  Unit = ""
)

// Bar is safe for concurrent use.
type Bar struct {
	out     io.Writer
	label   string
	unit    Unit
	started time.Time
	stop    chan struct{}
	drawer  sync.WaitGroup

	mu          sync.Mutex
	done, total int64
	// drawn says that the bar is on the terminal's last line.
	drawn, closed bool
}

// Start shows a bar on out until Close. A total of zero is unknown.
func Start(out io.Writer, label string, total int64, unit Unit) *Bar {
	b := &Bar{out: out, label: label, unit: unit, total: total, started: time.Now(), stop: make(chan struct{})}
	b.drawer.Go(b.keepDrawing)
	return b
}

// Add counts more work as done.
func (b *Bar) Add(amount int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.done += amount
}

// Set replaces both counts.
func (b *Bar) Set(done, total int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.done, b.total = done, total
}

// Write prints whole lines above the bar.
func (b *Bar) Write(lines []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.drawn {
		b.erase()
		defer b.draw()
	}
	return b.out.Write(lines)
}

// Close takes the bar off the terminal. It may be called more than once.
func (b *Bar) Close() {
	b.mu.Lock()
	if !b.closed {
		b.closed = true
		close(b.stop)
		b.erase()
	}
	b.mu.Unlock()
	b.drawer.Wait()
}

// Width returns the number of columns of the terminal that out is, or zero if it is none.
func Width(out io.Writer) int {
	file, isFile := out.(*os.File)
	if !isFile || os.Getenv("TERM") == "dumb" {
		return 0
	}
	width, _, err := term.GetSize(int(file.Fd()))
	if err != nil {
		return 0
	}
	return width
}

func (b *Bar) keepDrawing() {
	period := logEvery
	if Width(b.out) > 0 {
		period = redrawEvery
	}
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-b.stop:
			return
		case <-ticker.C:
		}
		b.mu.Lock()
		if !b.closed {
			b.draw()
		}
		b.mu.Unlock()
	}
}

func (b *Bar) draw() {
	elapsed, width := time.Since(b.started), Width(b.out)
	if width == 0 {
		b.print(b.label + ": " + b.figures(elapsed) + "\n")
		return
	}
	line := []rune(b.label + "  " + b.gauge() + b.figures(elapsed))
	// A line that wrapped could not be erased.
	b.print(eraseLine + string(line[:min(len(line), width-1)]))
	b.drawn = true
}

func (b *Bar) erase() {
	if b.drawn {
		b.print(eraseLine)
		b.drawn = false
	}
}

func (b *Bar) print(text string) {
	// Progress is a courtesy: the job goes on when it cannot be shown.
	_, _ = io.WriteString(b.out, text)
}

func (b *Bar) gauge() string {
	if b.total <= 0 {
		return ""
	}
	filled := int(barCells * max(0, min(b.done, b.total)) / b.total)
	return strings.Repeat("█", filled) + strings.Repeat("░", barCells-filled) + "  "
}

func (b *Bar) figures(elapsed time.Duration) string {
	took := elapsed.Truncate(time.Second).String()
	amount, noun := humanize.Comma, " "+string(b.unit)
	switch {
	case b.unit == Time, b.done == 0 && b.total == 0:
		return took
	case b.unit == Bytes:
		amount, noun = Size, ""
	}
	if b.total <= 0 {
		return fmt.Sprintf("%s%s, %s", amount(b.done), noun, took)
	}
	return fmt.Sprintf("%s of %s%s, %s", amount(b.done), amount(b.total), noun, took)
}

// Size returns a number of bytes as people read it, such as 1.5 MiB.
func Size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
