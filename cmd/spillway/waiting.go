package main

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/tools/progress"
)

// explainEvery is how long a command waits before it says what for, and how often it then looks for causes.
const explainEvery = 2 * time.Second

// startWaiting shows a bar until stop is called. If the work is slow it also says what is awaited, and
// each warning of status that may be the cause.
func startWaiting(r *remote, doing string, unit progress.Unit, awaited string) (bar *progress.Bar, stop func()) {
	bar = progress.Start(r.cmd.ErrOrStderr(), doing, 0, unit)
	ctx, cancel := context.WithCancel(r.cmd.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		explainWait(ctx, r, newPrinter(bar), awaited)
	}()
	return bar, func() { cancel(); <-done; bar.Close() }
}

func explainWait(ctx context.Context, r *remote, out *printer, awaited string) {
	told := make(map[string]bool)
	tell := func(key, text string) {
		if !told[key] {
			told[key] = true
			out.printf("%s", text)
		}
	}
	for notify.Wait(ctx, nil, explainEvery) == nil {
		tell("awaited", "Waiting for "+awaited+".\n")
		status, err := r.Status(ctx)
		if err != nil && ctx.Err() == nil {
			tell("unknown", fmt.Sprintf("  Cannot ask whether anything is wrong: %v\n", err))
		}
		for _, warning := range status.Warnings {
			if warning.Delays() {
				tell(gist(warning), warningText(warning))
			}
		}
	}
}

var age = regexp.MustCompile(`for [0-9][0-9hms]*`)

// gist is what stays the same of a problem while it lasts: not its last error, and not its age.
func gist(warning admin.Warning) string {
	return age.ReplaceAllString(strings.Replace(warning.Problem, warning.Error, "", 1), "")
}

func warningText(warning admin.Warning) string {
	return fmt.Sprintf("  ! %s\n    %s\n", warning.Problem, warning.Remedy)
}
