package objectstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func refuse(status int) s3test.Interceptor {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(status) }
}

func loseAnswer(_ http.ResponseWriter, r *http.Request, next http.Handler) {
	next.ServeHTTP(httptest.NewRecorder(), r)
	panic(http.ErrAbortHandler)
}

func breakOff(w http.ResponseWriter, r *http.Request, next http.Handler) {
	answer := httptest.NewRecorder()
	next.ServeHTTP(answer, r)
	maps.Copy(w.Header(), answer.Header())
	w.WriteHeader(answer.Code)
	if _, err := w.Write(answer.Body.Bytes()[:answer.Body.Len()/2]); err == nil {
		w.(http.Flusher).Flush()
	}
	panic(http.ErrAbortHandler)
}

// firstTries applies fault to every other request of each kind, the first included.
func firstTries(fault s3test.Interceptor) s3test.Interceptor {
	var counts sync.Map
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		count, _ := counts.LoadOrStore(r.Method+r.URL.String()+r.Header.Get("Range"), new(atomic.Int64))
		if count.(*atomic.Int64).Add(1)%2 == 1 {
			fault(w, r, next)
			return
		}
		next.ServeHTTP(w, r)
	}
}

func TestEveryRequestSurvivesOneFailure(t *testing.T) {
	data := noise(testutil.Rand(t), partSize+100)
	for name, fault := range map[string]s3test.Interceptor{
		"slow down": refuse(http.StatusServiceUnavailable), "answer lost": loseAnswer, "answer broken off": breakOff,
	} {
		t.Run(name, func(t *testing.T) {
			ctx, server := t.Context(), startS3(t)
			store := open(t, server.Location("a"), 0)
			server.Intercept(firstTries(fault))
			testutil.Must(t, errors.Join(Claim(ctx, store, "f"), Put(ctx, store, "x-large", data)))
			names := []string{"x-1", "x-2", "x-3", "x-4", "x-5", "x-6", "x-7"}
			for _, name := range names {
				testutil.Must(t, Put(ctx, store, name, data[:100]))
			}
			expectError(t, Put(ctx, store, "x-1", nil), ErrExists)
			expectObject(t, store, "x-large", data)
			testutil.Must(t, errors.Join(store.Delete(ctx, "x-large"), store.Purge(ctx, -time.Hour)))
			expectNames(t, store, "x-", names...)
			expectUnfinished(t, store, 0)
		})
	}
}

func TestOutageIsBoundedAndPasses(t *testing.T) {
	ctx, server := t.Context(), startS3(t)
	store := open(t, server.Location("a"), 0)
	testutil.Must(t, Put(ctx, store, "kept", []byte("data")))
	upload := begin(ctx, t, store, "interrupted", make([]byte, partSize))

	server.SetOutage(true)
	expectOutage(t, store)
	before := server.Requests()
	_, err := upload.Write([]byte("lost"))
	expectError(t, err, ErrUnavailable)
	if tries := server.Requests() - before; tries != int64(defaultPatience.attempts) {
		t.Errorf("tried %d times", tries)
	}

	server.SetOutage(false)
	expectError(t, upload.Commit(), ErrUnavailable)
	expectNames(t, store, "", "kept")
	expectObject(t, store, "kept", []byte("data"))
}

func TestMissingBucketAndDenialAreNotAbsence(t *testing.T) {
	server := startS3(t)
	missing := open(t, "s3://no-such-bucket/a", 0)
	expectOutage(t, missing)
	expectAdvice(t, Claim(t.Context(), missing, "f"), "bucket no-such-bucket does not exist")

	server.Intercept(refuse(http.StatusForbidden))
	denied, before := open(t, server.Location("a"), 0), server.Requests()
	expectAdvice(t, Verify(t.Context(), denied, "f"), "Access Denied")
	if tries := server.Requests() - before; tries != 1 {
		t.Errorf("tried %d times", tries)
	}
	expectOutage(t, denied)
}

func TestSilentServerTimesOut(t *testing.T) {
	server := startS3(t)
	store := open(t, server.Location("a"), 0)
	server.Intercept(func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() })

	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	_, err := store.List(ctx, "")
	expectError(t, err, context.DeadlineExceeded)

	store.(*bucket).patience.timeout = 5 * time.Millisecond
	if _, err = store.List(t.Context(), ""); !errors.Is(err, ErrUnavailable) || errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestIncompleteListingIsAnError(t *testing.T) {
	server := startS3(t)
	store := open(t, server.Location("a"), 0)
	for i := range 7 {
		testutil.Must(t, Put(t.Context(), store, fmt.Sprint(i), nil))
	}
	for _, fault := range []s3test.Interceptor{
		refuse(http.StatusInternalServerError),
		breakOff,
		func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			r.URL.RawQuery = "list-type=2&max-keys=3"
			next.ServeHTTP(w, r)
		},
	} {
		server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.URL.Query().Has("start-after") {
				fault(w, r, next)
				return
			}
			next.ServeHTTP(w, r)
		})
		if names, err := store.List(t.Context(), ""); names != nil || !errors.Is(err, ErrUnavailable) {
			t.Errorf("listed %q, %v", names, err)
		}
	}
}

func TestWrongBytesAreNotTakenForTheRange(t *testing.T) {
	ctx, server := t.Context(), startS3(t)
	store, data := open(t, server.Location("a"), 0), []byte("0123456789")
	testutil.Must(t, Put(ctx, store, "x", data))
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Header.Del("Range")
		next.ServeHTTP(w, r)
	})
	expectError(t, readRange(ctx, store, "x", data, 4, 6), ErrUnavailable)
	server.Intercept(nil)

	object, err := store.Open(ctx, "x")
	testutil.Must(t, errors.Join(err, store.Delete(ctx, "x")))
	expectError(t, object.ReadAt(ctx, make([]byte, 2), 0), ErrNotFound)
	testutil.Must(t, Put(ctx, store, "x", data[5:]))
	expectError(t, object.ReadAt(ctx, make([]byte, 2), 0), io.ErrUnexpectedEOF)
	expectError(t, object.ReadAt(ctx, make([]byte, 2), 8), io.ErrUnexpectedEOF)
	testutil.Must(t, object.Close())
}

func TestDataDamagedOnItsWayUpIsSentAgain(t *testing.T) {
	server := startS3(t)
	store, data := open(t, server.Location("a"), 0), noise(testutil.Rand(t), partSize+100)
	server.Intercept(firstTries(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if body, err := io.ReadAll(r.Body); err == nil {
			if r.Method == http.MethodPut {
				body[0] ^= 1
			}
			r.Body = io.NopCloser(bytes.NewReader(body))
		}
		next.ServeHTTP(w, r)
	}))
	for name, data := range map[string][]byte{"small": data[:100], "large": data} {
		testutil.Must(t, Put(t.Context(), store, name, data))
		expectObject(t, store, name, data)
	}
}

func TestServerWithoutConditionalWrites(t *testing.T) {
	server := startS3(t)
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Header.Get("If-None-Match") != "" {
			w.WriteHeader(http.StatusNotImplemented)
			return
		}
		next.ServeHTTP(w, r)
	})
	store := open(t, server.Location("a"), 0)
	testutil.Must(t, Put(t.Context(), store, "x", []byte("first")))
	expectError(t, Put(t.Context(), store, "x", []byte("second")), ErrExists)
	expectObject(t, store, "x", []byte("first"))
}

func TestUploadHoldsOnePart(t *testing.T) {
	store, data := open(t, startS3(t).Location("a"), 0), make([]byte, 2*partSize+1)
	upload := begin(t.Context(), t, store, "x", data).(*bucketUpload)
	if len(upload.parts) != 2 || cap(upload.buffer) > partSize*5/4 {
		t.Errorf("sent %d parts, and holds %d bytes", len(upload.parts), cap(upload.buffer))
	}
	testutil.Must(t, upload.Abort())
}

func TestPurgeAtTheTopOfABucketSparesOtherPrograms(t *testing.T) {
	ctx, server := t.Context(), startS3(t)
	store := open(t, server.Location(""), 0).(*bucket)
	for _, key := range []string{SegmentPrefix + "1", SegmentPrefix + "2", SegmentPrefix + "3", SegmentPrefix + "4", "other/film"} {
		_, err := store.client.NewMultipartUpload(ctx, s3test.Bucket, key, minio.PutObjectOptions{})
		testutil.Must(t, err)
	}
	expectUnfinished(t, store, 4)
	testutil.Must(t, store.Purge(ctx, -time.Hour))
	expectUnfinished(t, store, 0)
	expectUnfinished(t, open(t, server.Location("other"), 0), 1)
}

func TestLocations(t *testing.T) {
	startS3(t)
	for location, want := range map[string]string{"s3://abc": "s3://abc", "s3://abc/": "s3://abc", "s3://abc/d/e/": "s3://abc/d/e"} {
		if got := open(t, location, 0).Location(); got != want {
			t.Errorf("%s is at %s", location, got)
		}
	}
	for _, location := range []string{"", "gs://abc", "s3://", "s3://a", "s3://abc//d", "s3://abc/../d", "s3://key:hunter2@abc",
		"s3://key:hunter2/x@abc", "s3://abc/d?secret=hunter2", "gs://key:hunter2@abc", "s3:/key:hunter2@abc"} {
		if _, err := Open(t.Context(), location, Options{}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gave %v", location, err)
		}
	}
}

// TestEnvironment only reads settings: it makes no client, and asks no role for credentials.
func TestEnvironment(t *testing.T) {
	file := filepath.Join(t.TempDir(), "credentials")
	testutil.Must(t, os.WriteFile(file, []byte("[default]\naws_access_key_id=a\naws_secret_access_key=b\n"), 0o600))
	const (
		noKeys   = "AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY= AWS_ACCESS_KEY= AWS_SECRET_KEY= "
		amazon   = "AWS_ENDPOINT_URL= AWS_ENDPOINT_URL_S3= "
		metadata = "AWS_EC2_METADATA_DISABLED= "
		noRoles  = "AWS_WEB_IDENTITY_TOKEN_FILE= AWS_CONTAINER_CREDENTIALS_RELATIVE_URI= AWS_CONTAINER_CREDENTIALS_FULL_URI= "
	)
	for settings, want := range map[string]string{
		"AWS_ENDPOINT_URL_S3=https://127.0.0.1:9/":                          "{127.0.0.1:9 us-east-1 true true}",
		amazon + "AWS_ENDPOINT_URL=http://127.0.0.1:9 AWS_REGION=moon":      "{127.0.0.1:9 moon false true}",
		amazon + "AWS_REGION= AWS_DEFAULT_REGION=eu-west-1":                 "{s3.amazonaws.com eu-west-1 true false}",
		"AWS_ENDPOINT_URL_S3=127.0.0.1:9":                                   "must be http://",
		"AWS_ENDPOINT_URL_S3=http://127.0.0.1:9/bucket":                     "must be http://",
		amazon + metadata + "AWS_SHARED_CREDENTIALS_FILE=" + file:           "EnvAWS",
		amazon + metadata + noKeys + "AWS_SHARED_CREDENTIALS_FILE=" + file:  "FileAWSCredentials",
		amazon + metadata + noKeys:                                          "IAM",
		amazon + noKeys + noRoles:                                           "Static",
		metadata + noKeys:                                                   "Static",
		noKeys + "AWS_ACCESS_KEY_ID=alone":                                  "set both",
		noKeys + "AWS_PROFILE=misspelt AWS_SHARED_CREDENTIALS_FILE=" + file: `profile "misspelt"`,
	} {
		t.Run(want, func(t *testing.T) {
			startS3(t)
			for setting := range strings.FieldsSeq(settings) {
				name, value, _ := strings.Cut(setting, "=")
				t.Setenv(name, value)
			}
			target, endpointErr := endpointFromEnvironment()
			provider, providerErr := target.credentialProvider()
			if got := fmt.Sprintf("%v %T %v %v", target, provider, endpointErr, providerErr); !strings.Contains(got, want) {
				t.Errorf("%s gave %s", settings, got)
			}
		})
	}
}
