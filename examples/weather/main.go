// Weather records temperatures and reports on them, with Google's Go client. docs/guide/tutorial.md creates
// its tables and explains their design.
//
//	weather record STATION DEGREES
//	weather history STATION COUNT
//	weather now
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"cloud.google.com/go/bigtable"
)

// timeLayout has a fixed width, so that keys sort in order of time.
const timeLayout = "2006-01-02T15:04:05.000Z"

type app struct{ stations, readings *bigtable.Table }

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "weather:", err)
		os.Exit(1)
	}
}

func run(args []string) (err error) {
	// Without the variable, the client would look for Google's service.
	if os.Getenv("BIGTABLE_EMULATOR_HOST") == "" {
		return errors.New("set BIGTABLE_EMULATOR_HOST to a node's --listen address, such as 127.0.0.1:8086")
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	// "spillway table create" puts tables in this project and instance.
	client, err := bigtable.NewClientWithConfig(ctx, "spillway", "spillway", bigtable.ClientConfig{MetricsProvider: bigtable.NoopMetricsProvider{}})
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, client.Close()) }()
	a := app{stations: client.Open("stations"), readings: client.Open("readings")}

	switch {
	case len(args) == 3 && args[0] == "record":
		if args[1] == "" || strings.Contains(args[1], "#") {
			return errors.New("a station needs a name without #, which separates the parts of a key")
		}
		if _, err := strconv.ParseFloat(args[2], 64); err != nil {
			return fmt.Errorf("%q is not a temperature", args[2])
		}
		return a.record(ctx, args[1], args[2], time.Now())
	case len(args) == 3 && args[0] == "history":
		count, err := strconv.ParseInt(args[2], 10, 64)
		if err != nil || count < 1 {
			return fmt.Errorf("%q is not a positive count", args[2])
		}
		return a.history(ctx, args[1], count)
	case len(args) == 1 && args[0] == "now":
		return a.now(ctx)
	default:
		return errors.New("usage: weather record STATION DEGREES | history STATION COUNT | now")
	}
}

// record stores a reading, and then makes it the station's latest. Both cells have the time of the reading,
// so repeating the call changes nothing, and a reading that arrives late does not hide a newer one.
func (a app) record(ctx context.Context, station, degrees string, at time.Time) error {
	reading := bigtable.NewMutation()
	reading.Set("data", "degrees", bigtable.Time(at), []byte(degrees))
	if err := a.readings.Apply(ctx, station+"#"+at.UTC().Format(timeLayout), reading); err != nil {
		return err
	}
	latest := bigtable.NewMutation()
	latest.Set("latest", "degrees", bigtable.Time(at), []byte(degrees))
	return a.stations.Apply(ctx, station, latest)
}

// history prints a station's newest readings. A read can return cells that a GC rule no longer keeps, so it
// filters by age too.
func (a app) history(ctx context.Context, station string, count int64) error {
	recent := bigtable.TimestampRangeFilter(time.Now().Add(-30*24*time.Hour), time.Time{})
	return a.readings.ReadRows(ctx, bigtable.PrefixRange(station+"#"), func(row bigtable.Row) bool {
		fmt.Printf("%s  %s\n", strings.TrimPrefix(row.Key(), station+"#"), row["data"][0].Value)
		return true
	}, bigtable.ReverseScan(), bigtable.LimitRows(count), bigtable.RowFilter(recent))
}

// now prints the latest reading of every station that has one.
func (a app) now(ctx context.Context) error {
	newest := bigtable.ChainFilters(bigtable.FamilyFilter("latest"), bigtable.LatestNFilter(1))
	return a.stations.ReadRows(ctx, bigtable.InfiniteRange(""), func(row bigtable.Row) bool {
		fmt.Printf("%s  %s\n", row.Key(), row["latest"][0].Value)
		return true
	}, bigtable.RowFilter(newest))
}
