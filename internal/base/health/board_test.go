package health

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"
)

var (
	builds    = Topic{Kind: Build, Subject: "builds fail"}
	errBroken = errors.New("broken")
)

func expect(t *testing.T, board *Board, want ...string) {
	t.Helper()
	var got []string
	for _, problem := range board.Problems() {
		got = append(got, fmt.Sprintf("%v, for %v", problem, problem.For))
	}
	if !slices.Equal(got, want) {
		t.Errorf("the problems are %q, want %q", got, want)
	}
}

// inBubble runs a test on a new Board, with a clock that sleeping advances at once.
func inBubble(t *testing.T, test func(*testing.T, *Board)) {
	synctest.Test(t, func(t *testing.T) { test(t, NewBoard()) })
}

func TestOnlyFailuresThatGoOnAreProblems(t *testing.T) {
	inBubble(t, func(t *testing.T, board *Board) {
		board.Report(builds, errBroken, "")
		time.Sleep(Patience)
		expect(t, board)
		board.Report(builds, nil, "")
		board.Report(builds, errBroken, "")
		time.Sleep(Patience)
		board.Report(builds, context.Canceled, "")
		expect(t, board)
		board.Report(builds, errors.New("still broken"), "")
		expect(t, board, "builds fail: still broken, for 5s")
		board.Report(builds, nil, "")
		expect(t, board)
	})
}

func TestAFailureThatStopsRecurringIsForgottenButAConditionStays(t *testing.T) {
	inBubble(t, func(t *testing.T, board *Board) {
		damage := Topic{Kind: Damage, Subject: "a block is damaged"}
		board.Raise(damage, "checksum", "")
		board.Report(builds, errBroken, "")
		time.Sleep(time.Minute)
		board.Report(builds, errBroken, "")
		time.Sleep(2 * time.Minute)
		expect(t, board, "builds fail: broken, for 3m0s", "a block is damaged: checksum, for 3m0s")
		time.Sleep(2 * time.Minute)
		expect(t, board, "a block is damaged: checksum, for 5m0s")
		board.Clear(damage)
		expect(t, board)
	})
}

func TestOneInstanceDoesNotClearAnother(t *testing.T) {
	inBubble(t, func(t *testing.T, board *Board) {
		second := builds
		second.Instance = 2
		board.Raise(builds, "first", "")
		time.Sleep(time.Second)
		board.Raise(second, "second", "")
		expect(t, board, "builds fail: first, for 1s")
		board.Clear(builds)
		expect(t, board, "builds fail: second, for 0s")
	})
}

func TestACallThatHangsIsAProblemUntilItReturns(t *testing.T) {
	inBubble(t, func(t *testing.T, board *Board) {
		done := board.Watch(builds, "the upload", "")
		time.Sleep(HangLimit - 1)
		expect(t, board)
		time.Sleep(time.Nanosecond)
		expect(t, board, "builds fail: the upload has had no answer for 10s, for 10s")
		done()
		expect(t, board)
	})
}

func TestARoundClearsWhatItNoLongerFinds(t *testing.T) {
	inBubble(t, func(t *testing.T, board *Board) {
		round := board.NewRound()
		for range 2 {
			time.Sleep(Patience)
			round.Report(builds, errBroken, "")
			round.Finish()
		}
		expect(t, board, "builds fail: broken, for 5s")
		round.Finish()
		expect(t, board)
	})
}

func TestAFloodIsBoundedAndStillShows(t *testing.T) {
	inBubble(t, func(t *testing.T, board *Board) {
		for range 10 {
			time.Sleep(time.Second)
			for i := range 10 * maxPerKind {
				board.Report(Topic{Kind: Merge, Subject: fmt.Sprint(i)}, errBroken, "")
			}
		}
		board.Raise(builds, strings.Repeat("é\n\xff", maxText), "")
		problems := board.Problems()
		if len(problems) < maxPerKind || len(problems) > maxPerKind+1 || problems[0].Topic != builds {
			t.Fatalf("there are %d problems: %v", len(problems), problems)
		}
		if cause := problems[0].Cause; len(cause) > 2*maxText || !utf8.ValidString(cause) || strings.Contains(cause, "\n") {
			t.Errorf("the cause is %q", cause)
		}
	})
}

func TestANilBoardIgnoresEverything(t *testing.T) {
	var board *Board
	board.Raise(builds, "", "")
	board.Report(builds, nil, "")
	board.Watch(builds, "", "")()
	board.NewRound().Report(builds, errBroken, "")
	expect(t, board)
}
