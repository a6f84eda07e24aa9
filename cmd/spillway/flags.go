package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"

	"github.com/spillway-db/spillway/internal/api/admin"
)

// environmentKey marks the flags that a variable may set.
const environmentKey = "spillway-environment"

// allowEnvironment lets SPILLWAY_FLAG_NAME stand in for --flag-name.
func allowEnvironment(flag *pflag.Flag) {
	if flag.Annotations == nil {
		flag.Annotations = make(map[string][]string)
	}
	flag.Annotations[environmentKey] = []string{"SPILLWAY_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))}
}

// applyEnvironment fills in the flags that the command line left out. An empty variable counts as unset.
func applyEnvironment(flags *pflag.FlagSet) error {
	var problems []error
	flags.VisitAll(func(flag *pflag.Flag) {
		for _, variable := range flag.Annotations[environmentKey] {
			if value := os.Getenv(variable); value != "" && !flag.Changed {
				if err := flags.Set(flag.Name, value); err != nil {
					problems = append(problems, fmt.Errorf("%s: %w", variable, err))
				}
			}
		}
	})
	return errors.Join(problems...)
}

// sizeValue is a flag for a number of bytes, such as 64MiB. Use it as (*sizeValue)(&bytes).
type sizeValue int64

func (*sizeValue) Type() string { return "SIZE" }

func (s *sizeValue) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	// The parser drops commas, which would turn 1,5GiB into 15GiB.
	if err != nil || bytes > math.MaxInt64 || strings.Contains(text, ",") {
		return errors.New("a size is a number and a unit, such as 512KiB, 64MiB or 2GiB")
	}
	*s = sizeValue(bytes)
	return nil
}

func (s *sizeValue) String() string {
	count, unit := int64(*s), ""
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if count == 0 || count%1024 != 0 {
			break
		}
		count, unit = count/1024, larger
	}
	return strconv.FormatInt(count, 10) + unit
}

// ageValue is a flag for a duration that may also be whole days, such as 30d. Use it as (*ageValue)(&age).
type ageValue time.Duration

func (*ageValue) Type() string { return "AGE" }

func (a *ageValue) Set(text string) error {
	age, err := time.ParseDuration(text)
	if count, inDays := strings.CutSuffix(text, "d"); inDays {
		var days uint64
		// Sixteen bits of days cannot overflow a duration.
		days, err = strconv.ParseUint(count, 10, 16)
		age = time.Duration(days) * admin.Day
	}
	if err != nil {
		return errors.New("an age is a number and a unit, such as 90s, 36h or 30d")
	}
	*a = ageValue(age)
	return nil
}

func (a *ageValue) String() string {
	if *a == 0 {
		// Help shows no default for this.
		return "0"
	}
	return admin.AgeText(time.Duration(*a))
}
