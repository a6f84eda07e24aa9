// Package httpguard routes the HTTP port. It checks tokens, and keeps other sites' pages from using a
// visitor's browser to reach the node.
package httpguard

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"

	"github.com/spillway-db/spillway/internal/access/auth"
)

// Mux is an http.ServeMux on which no route can be added without saying who may use it.
type Mux struct {
	routes    http.ServeMux
	origins   http.CrossOriginProtection
	tokens    *auth.Keyring
	answersTo func(host string) bool
}

// NewMux returns a Mux that checks tokens, unless that is nil. It serves requests that are addressed
// to an IP address, to localhost, or to a name, in lower case, that answersTo accepts.
func NewMux(tokens *auth.Keyring, answersTo func(host string) bool) *Mux {
	return &Mux{tokens: tokens, answersTo: answersTo}
}

// Open adds a route that needs no token.
func (m *Mux) Open(pattern string, handler http.Handler) { m.routes.Handle(pattern, handler) }

// Require adds a route for tokens that have scope and are not limited to tables. A route that changes
// anything must not accept GET, which any site can link to.
func (m *Mux) Require(scope auth.Scope, pattern string, handler http.Handler) {
	m.require(scope, false, pattern, handler)
}

// RequireByTable is Require for a route that also admits tokens limited to tables. The handler must
// show nothing of a table until it has asked auth.Sees.
func (m *Mux) RequireByTable(scope auth.Scope, pattern string, handler http.Handler) {
	m.require(scope, true, pattern, handler)
}

func (m *Mux) require(scope auth.Scope, admitLimited bool, pattern string, handler http.Handler) {
	if m.tokens == nil {
		m.Open(pattern, handler)
		return
	}
	m.routes.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		switch grant := m.tokens.Get().Check(tokenOf(r)); {
		case grant == nil:
			// This makes a browser ask for the token, and send it with the page's later requests.
			w.Header().Set("WWW-Authenticate", `Basic realm="Spillway: give a token as the password"`)
			http.Error(w, "give a token, as a bearer token or as the password", http.StatusUnauthorized)
		case !grant.Has(scope) && admitLimited:
			http.Error(w, fmt.Sprintf("this needs a token with scope %s", scope), http.StatusForbidden)
		case !grant.Has(scope) || (grant.Limited() && !admitLimited):
			http.Error(w, fmt.Sprintf("this needs a token with scope %s for all tables", scope), http.StatusForbidden)
		default:
			handler.ServeHTTP(w, r.WithContext(auth.NewContext(r.Context(), grant)))
		}
	})
}

// tokenOf never looks in the URL, which ends up in logs and histories.
func tokenOf(r *http.Request) string {
	if _, password, basic := r.BasicAuth(); basic {
		return password
	}
	return auth.FromHeader(r.Header.Get("Authorization"))
}

// responseHeaders keep other sites from framing or embedding a response, and caches from keeping it.
var responseHeaders = map[string]string{
	"Cache-Control":                "no-store",
	"Content-Security-Policy":      "frame-ancestors 'none'",
	"Cross-Origin-Opener-Policy":   "same-origin",
	"Cross-Origin-Resource-Policy": "same-origin",
	"Referrer-Policy":              "same-origin",
	"X-Content-Type-Options":       "nosniff",
	"X-Frame-Options":              "DENY",
}

func (m *Mux) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	for name, value := range responseHeaders {
		w.Header().Set(name, value)
	}
	switch {
	case !m.isOwn(r.Host):
		http.Error(w, "this node does not answer to that host name; add it to --http-hosts", http.StatusForbidden)
	case m.origins.Check(r) != nil || isForeignFetch(r):
		http.Error(w, "requests from other sites are refused", http.StatusForbidden)
	default:
		m.routes.ServeHTTP(w, r)
	}
}

// isOwn defeats DNS rebinding, in which a stranger's name comes to stand for this node's address, and
// the stranger's page for the same origin.
func (m *Mux) isOwn(authority string) bool {
	host, _, err := net.SplitHostPort(authority)
	if err != nil {
		host = strings.Trim(authority, "[]")
	}
	host = strings.ToLower(strings.TrimSuffix(host, "."))
	_, err = netip.ParseAddr(host)
	// Every browser sends a host, but some health checkers do not.
	return err == nil || host == "" || host == "localhost" || m.answersTo(host)
}

// isForeignFetch reports whether another site's page made the request, other than by a link. A
// profile or a listing costs the node something, even if the page cannot read it.
func isForeignFetch(r *http.Request) bool {
	switch r.Header.Get("Sec-Fetch-Site") {
	case "same-origin", "none":
		return false
	case "":
		_, from, _ := strings.Cut(r.Header.Get("Origin"), "://")
		return r.Header.Get("Origin") != "" && from != r.Host
	default:
		return r.Header.Get("Sec-Fetch-Dest") != "document"
	}
}
