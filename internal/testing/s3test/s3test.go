// Package s3test runs an S3 server on loopback for tests, and makes it misbehave on request.
package s3test

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

// Bucket is the one bucket that a server starts with.
const Bucket = "spillway"

// Interceptor handles a request in the server's place. It may pass it on to next.
type Interceptor func(w http.ResponseWriter, r *http.Request, next http.Handler)

// Server is an S3 server that keeps its objects in memory.
type Server struct {
	url, noFile string
	s3          http.Handler
	outage      atomic.Bool
	interceptor atomic.Pointer[Interceptor]
	requests    atomic.Int64
}

// Start starts a server that stops when the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	backend := s3mem.New()
	testutil.Must(t, backend.CreateBucket(Bucket))
	s := &Server{s3: gofakes3.New(backend).Server(), noFile: filepath.Join(t.TempDir(), "absent")}
	listening := httptest.NewServer(http.HandlerFunc(s.serve))
	t.Cleanup(func() {
		listening.CloseClientConnections()
		listening.Close()
	})
	s.url = listening.URL
	return s
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	s.requests.Add(1)
	switch intercept := s.interceptor.Load(); {
	case s.outage.Load():
		w.WriteHeader(http.StatusServiceUnavailable)
	case intercept != nil && *intercept != nil:
		(*intercept)(w, r, s.s3)
	default:
		s.s3.ServeHTTP(w, r)
	}
}

// Location returns the address of a store in the bucket.
func (s *Server) Location(prefix string) string { return "s3://" + Bucket + "/" + prefix }

// Env returns NAME=value pairs that send a process to this server with static credentials. Appended
// to os.Environ, they override whatever could lead it to a real account.
func (s *Server) Env() []string {
	return []string{
		"AWS_ENDPOINT_URL=" + s.url,
		"AWS_ENDPOINT_URL_S3=" + s.url,
		"AWS_REGION=us-east-1",
		"AWS_ACCESS_KEY_ID=test",
		"AWS_SECRET_ACCESS_KEY=test",
		"AWS_SESSION_TOKEN=",
		"AWS_PROFILE=",
		"AWS_SHARED_CREDENTIALS_FILE=" + s.noFile,
		"AWS_CONFIG_FILE=" + s.noFile,
		"AWS_EC2_METADATA_DISABLED=true",
	}
}

// Setenv applies Env to this process until the test ends. The test cannot be parallel.
func (s *Server) Setenv(t testing.TB) {
	t.Helper()
	for _, pair := range s.Env() {
		name, value, _ := strings.Cut(pair, "=")
		t.Setenv(name, value)
	}
}

// SetOutage makes every request fail with status 503, or stops doing so.
func (s *Server) SetOutage(on bool) { s.outage.Store(on) }

// Intercept gives requests to interceptor from now on. Nil restores good behaviour.
func (s *Server) Intercept(interceptor Interceptor) { s.interceptor.Store(&interceptor) }

// Requests counts the requests so far.
func (s *Server) Requests() int64 { return s.requests.Load() }
