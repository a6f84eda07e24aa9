package testutil

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"
)

// Log keeps what a logger writes. It is safe for concurrent use, and the zero value is empty.
type Log struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Await waits until words have been logged.
func (l *Log) Await(t testing.TB, limit time.Duration, words string) {
	t.Helper()
	Eventually(t, limit, func() error {
		if !strings.Contains(l.String(), words) {
			return fmt.Errorf("%q has not been logged", words)
		}
		return nil
	})
}
