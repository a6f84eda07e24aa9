package httpguard

import (
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func newMux(tokens *auth.Keyring) *Mux {
	mux, ok := NewMux(tokens, func(host string) bool { return host == "db.example" }), http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	mux.Open("GET /open", ok)
	mux.Require(auth.Read, "GET /read", ok)
	mux.Require(auth.Admin, "POST /admin", ok)
	return mux
}

// expect hands the mux a request with headers of the form "Name: value". No socket is involved.
func expect(t *testing.T, mux *Mux, want int, request string, headers ...string) http.Header {
	t.Helper()
	method, url, _ := strings.Cut(request, " ")
	r, w := httptest.NewRequest(method, "http://"+url, nil), httptest.NewRecorder()
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	if mux.ServeHTTP(w, r); w.Code != want {
		t.Errorf("%s with %q: got %d, want %d", request, headers, w.Code, want)
	}
	return w.Header()
}

func TestRoutesNeedTheirScope(t *testing.T) {
	path, tokens := filepath.Join(t.TempDir(), "tokens"), map[string]string{}
	for _, grant := range []auth.Grant{
		{Name: "read", Scope: auth.Read}, {Name: "write", Scope: auth.Write}, {Name: "admin", Scope: auth.Admin},
		{Name: "limited", Scope: auth.Admin, Tables: []string{"t"}},
	} {
		var err error
		tokens[grant.Name], err = auth.Create(path, grant)
		testutil.Must(t, err)
	}
	keyring, err := auth.Load(path)
	testutil.Must(t, err)
	mux := newMux(keyring)
	expect(t, mux, 200, "GET localhost/open")
	if challenge := expect(t, mux, 401, "GET localhost/read?access_token="+tokens["read"]).Get("WWW-Authenticate"); !strings.HasPrefix(challenge, "Basic ") {
		t.Errorf("a browser is challenged with %q", challenge)
	}
	for name, want := range map[string][2]int{"read": {200, 403}, "write": {403, 403}, "admin": {200, 200}, "limited": {403, 403}, "unknown": {401, 401}} {
		for _, header := range []string{"Bearer " + tokens[name], "Basic " + base64.StdEncoding.EncodeToString([]byte("me:"+tokens[name]))} {
			expect(t, mux, want[0], "GET localhost/read", "Authorization: "+header)
			expect(t, mux, want[1], "POST localhost/admin", "Authorization: "+header)
		}
	}
}

func TestOtherSitesAreKeptOutEvenWithoutTokens(t *testing.T) {
	mux := newMux(nil)
	for _, host := range []string{"localhost:8088", "127.0.0.1", "[::1]:8088", "[::1]", "DB.example.:8088"} {
		expect(t, mux, 200, "GET "+host+"/read")
	}
	for _, host := range []string{"other.example:8088", "127.0.0.1.other.example", "localhost.other.example"} {
		expect(t, mux, 403, "GET "+host+"/open", "Sec-Fetch-Site: same-origin")
	}
	for _, site := range []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site"} {
		expect(t, mux, 403, "POST localhost/admin", site, "Sec-Fetch-Dest: document")
		expect(t, mux, 403, "GET localhost/read", site, "Sec-Fetch-Dest: iframe")
		expect(t, mux, 200, "GET localhost/read", site, "Sec-Fetch-Dest: document")
	}
	for _, request := range []string{"POST localhost:8088/admin", "GET localhost:8088/read"} {
		expect(t, mux, 403, request, "Origin: http://localhost:3000")
		expect(t, mux, 403, request, "Origin: null")
		expect(t, mux, 200, request, "Origin: http://localhost:8088")
		if expect(t, mux, 200, request, "Sec-Fetch-Site: same-origin").Get("X-Frame-Options") != "DENY" {
			t.Error("a response may be framed")
		}
	}
}
