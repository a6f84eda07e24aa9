package raftgroup

import (
	"context"
	"fmt"
	"io"
	"log/slog"

	"github.com/hashicorp/go-hclog"
)

// newLibraryLogger sends the libraries' logs to logger at debug level. They call every missed heartbeat
// an error; what an operator needs to know is logged once by this package.
func newLibraryLogger(logger *slog.Logger) hclog.Logger {
	if !logger.Enabled(context.Background(), slog.LevelDebug) {
		return hclog.NewNullLogger()
	}
	library := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	library.RegisterSink(debugSink{logger})
	return library
}

type debugSink struct{ logger *slog.Logger }

func (s debugSink) Accept(_ string, _ hclog.Level, message string, args ...any) {
	text := make([]any, len(args))
	for i, arg := range args {
		if format, ok := arg.(hclog.Format); ok && len(format) > 0 {
			text[i] = fmt.Sprintf(fmt.Sprint(format[0]), format[1:]...)
		} else {
			text[i] = fmt.Sprint(arg)
		}
	}
	s.logger.Debug("raft: "+message, text...)
}
