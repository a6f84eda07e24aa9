package scenario

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// The quantities of a scenario. Each but Count must be written with its unit.
type (
	// Count is a whole number.
	Count float64
	// Size is in bytes, and Speed in bytes per second.
	Size  float64
	Speed float64
	// Time is in seconds.
	Time float64
	// Rate is in rows per second.
	Rate float64
	// Share is a fraction, written as a percentage.
	Share float64
)

// quantity is a type that reads its own kind of text. The error says what was expected.
type quantity interface {
	parse(text string) (float64, error)
}

// A comma is refused everywhere, since it groups thousands for some and marks decimals for others.
var (
	plainNumber = regexp.MustCompile(`^\d+(_\d{3})*(\.\d+)?([eE][+-]?\d+)?$`)
	sizeText    = regexp.MustCompile(`(?i)^\d+(\.\d+)? ?([KMGTP]i?)?B$`)
)

func number(text, suffix string) (float64, bool) {
	text, found := strings.CutSuffix(text, suffix)
	text = strings.TrimSpace(text)
	value, err := strconv.ParseFloat(strings.ReplaceAll(text, "_", ""), 64)
	return value, found && err == nil && plainNumber.MatchString(text)
}

func (Count) parse(text string) (float64, error) {
	// A point is refused too: 16.000 may well mean sixteen thousand.
	if value, ok := number(text, ""); ok && value == math.Trunc(value) && (!strings.Contains(text, ".") || strings.ContainsAny(text, "eE")) {
		return value, nil
	}
	return 0, errors.New("a whole number, such as 12 or 16_000_000")
}

func (Size) parse(text string) (float64, error) {
	if value, err := humanize.ParseBytes(text); err == nil && sizeText.MatchString(text) {
		return float64(value), nil
	}
	return 0, errors.New("a size, such as 100B, 64MiB or 1.5GB")
}

func (Speed) parse(text string) (float64, error) {
	size, found := strings.CutSuffix(text, "/s")
	// Mb/s is bits.
	if value, err := Size(0).parse(size); err == nil && found && strings.HasSuffix(size, "B") {
		return value, nil
	}
	return 0, errors.New("a speed in bytes, such as 500MB/s")
}

func (Time) parse(text string) (float64, error) {
	if value, err := time.ParseDuration(strings.ReplaceAll(text, " ", "")); err == nil {
		return value.Seconds(), nil
	}
	return 0, errors.New("a time, such as 80us, 20s, 10m or 1h30m")
}

func (Rate) parse(text string) (float64, error) {
	if value, ok := number(text, "/s"); ok {
		return value, nil
	}
	return 0, errors.New("a rate of rows, such as 8000/s")
}

func (Share) parse(text string) (float64, error) {
	if value, ok := number(text, "%"); ok {
		return value / 100, nil
	}
	return 0, errors.New("a percentage, such as 2.5%")
}
