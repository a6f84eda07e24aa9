package demo

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/tools/progress"
	"github.com/spillway-db/spillway/metadata"
)

// plainWidth is where lines wrap when there is no terminal to ask.
const plainWidth = 132

// style is the parameter of an ANSI sequence.
type style string

const (
	plain   style = ""
	bold    style = "1"
	faint   style = "2"
	green   style = "32"
	yellow  style = "33"
	blue    style = "34"
	magenta style = "35"
	cyan    style = "36"
)

// Builds are routine, so they stay in the background.
var actionStyles = map[metadata.Action]style{
	metadata.Build: faint, metadata.Merge: blue, metadata.Join: green, metadata.Move: magenta,
	metadata.Split: yellow, metadata.TailSplit: yellow, metadata.ScatterSplit: yellow,
}

// screen lays out the demo's output. It is safe for concurrent use.
type screen struct {
	out     io.Writer
	colored bool
	started time.Time
	steps   int

	mu sync.Mutex
	// to is out, or the progress bar while one is showing.
	to      io.Writer
	failure error
}

func newScreen(out io.Writer) *screen {
	return &screen{out: out, to: out, colored: progress.Width(out) > 0 && os.Getenv("NO_COLOR") == "", started: time.Now()}
}

func (s *screen) elapsed() time.Duration { return time.Since(s.started) }

// say prints text and ends the line.
func (s *screen) say(text string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := io.WriteString(s.to, text+"\n")
	s.failure = cmp.Or(s.failure, err)
}

// err returns the first failure to print.
func (s *screen) err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}

// progress keeps a bar beneath all that is printed until finish is called.
func (s *screen) progress(label string, total int64, unit progress.Unit) (bar *progress.Bar, finish func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	bar = progress.Start(s.out, "  "+label, total, unit)
	s.to = bar
	return bar, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		bar.Close()
		s.to = s.out
	}
}

func (s *screen) paint(with style, text string) string {
	if !s.colored || with == plain {
		return text
	}
	return "\x1b[" + string(with) + "m" + text + "\x1b[0m"
}

func (s *screen) width() int { return cmp.Or(progress.Width(s.out), plainWidth) }

// wrap fits text to the screen, for a first line that is already indent columns in.
func (s *screen) wrap(indent int, text string) string {
	var wrapped strings.Builder
	column, width := indent, s.width()
	for word := range strings.FieldsSeq(text) {
		length := utf8.RuneCountInString(word)
		if column > indent && column+1+length >= width {
			wrapped.WriteString("\n" + strings.Repeat(" ", indent))
			column = indent
		} else if column > indent {
			wrapped.WriteByte(' ')
			column++
		}
		wrapped.WriteString(word)
		column += length
	}
	return wrapped.String()
}

func (s *screen) title(name, what string) { s.say(s.paint(bold, name) + ", " + what) }

func (s *screen) step(heading, detail string) {
	s.steps++
	text := "\n" + s.paint(bold, fmt.Sprintf("%d. %s", s.steps, heading)) + "\n"
	if detail != "" {
		text += "  " + s.wrap(2, detail) + "\n"
	}
	s.say(text)
}

func (s *screen) done(text string) { s.say("  " + s.paint(green, "✓") + " " + s.wrap(4, text)) }

func (s *screen) task(task admin.Task) {
	when := fmt.Sprintf("%6.1fs", s.elapsed().Seconds())
	what := fmt.Sprintf("  %s  %-13s  ", task.Node, admin.ActionText(task.Action))
	why, whyStyle := task.Reason, faint
	if task.Action != metadata.Build {
		why, whyStyle = fmt.Sprint(task.Span, " ", why), plain
	}
	s.say(s.paint(faint, when) + s.paint(actionStyles[task.Action], what) + s.paint(whyStyle, s.wrap(len(when+what), why)))
}

// partitions draws the table's key space from left to right, with a line for each node.
func (s *screen) partitions(summary string, nodes []admin.Node, partitions []admin.Partition) {
	const margin, widest = len("    n1  "), 72
	cells := max(2, min(s.width()-margin-1, widest)/len(partitions))
	text := "\n  " + s.paint(green, "✓") + " " + summary
	for _, node := range nodes {
		text += "\n    " + node.Name + "  "
		for _, p := range partitions {
			if p.Node == node.Name {
				text += s.paint(cyan, strings.Repeat("■", cells-1)) + " "
			} else {
				text += s.paint(faint, strings.Repeat("·", cells-1)) + " "
			}
		}
	}
	s.say(text)
}
