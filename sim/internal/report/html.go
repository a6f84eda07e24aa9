package report

import (
	_ "embed"
	"html/template"
	"io"
	"math"

	"github.com/spillway-db/spillway/sim/internal/world"
)

//go:embed report.html
var pageText string

type page struct {
	Title, About string
	Tables       [][][]string
	Verdicts     []string
	Sections     []section
}

type section struct {
	Title string
	Plots []*plot
}

// WriteHTML writes one page that holds its own styles and pictures, and runs no script.
func WriteHTML(out io.Writer, about string, runs []*world.Result) error {
	layout, err := template.New("report").Parse(pageText)
	if err != nil {
		return err
	}
	var seconds float64
	for _, r := range runs {
		seconds = max(seconds, r.SettledSeconds+r.Seconds/world.Samples)
	}
	overTime := func(title, note string, value func(*world.Sample) float64) *plot {
		all := make([]series, len(runs))
		for i, r := range runs {
			all[i] = series{label(r), r.Samples, value}
		}
		return newPlot(title, note, runs[0].Seconds, seconds).draw(all)
	}
	// A ratio is zero only when there was nothing to measure.
	measured := func(ratio float64) float64 {
		if ratio == 0 {
			return math.NaN()
		}
		return ratio
	}
	sections := []section{{"Over time", []*plot{
		overTime("Write amplification", "bytes written so far, per client byte", func(s *world.Sample) float64 { return measured(s.WriteAmplification) }),
		overTime("Read depth", "journals and segments under a read", func(s *world.Sample) float64 { return measured(s.ReadDepth) }),
		overTime("Space", "bytes in segments, per live byte", func(s *world.Sample) float64 { return measured(s.Space) }),
		overTime("Load imbalance", "busiest node over the mean", func(s *world.Sample) float64 { return measured(s.Imbalance) }),
		overTime("Partitions", "in all tables", func(s *world.Sample) float64 { return float64(s.Partitions) }),
		overTime("Stalls", "seconds so far for which writes waited", func(s *world.Sample) float64 { return s.StallSeconds }),
	}}}
	for _, r := range runs {
		sections = append(sections, section{label(r), []*plot{loadPlot(r, seconds), keyMap(r, seconds)}})
	}
	return layout.Execute(out, page{title(runs[0]), about, [][][]string{summary(runs), breakdown(runs)}, verdicts(runs), sections})
}
