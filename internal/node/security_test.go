package node

import (
	"strings"
	"testing"
)

// The check is pure, so nothing here is bound.
func TestOpenPortsAreRefusedUnlessLockedOrInsecure(t *testing.T) {
	for address, loopback := range map[string]bool{
		"127.0.0.1:1": true, "127.9.9.9:1": true, "[::1]:1": true, "localhost:1": true,
		":1": false, "0.0.0.0:1": false, "[::]:1": false, "192.0.2.1:1": false, "db.example:1": false, "localhost.example:1": false,
	} {
		for _, flag := range []string{"--listen", "--peer", "--http"} {
			for _, test := range []struct {
				certs, tokens  string
				insecure, safe bool
			}{{safe: loopback}, {certs: "c", safe: loopback}, {certs: "c", tokens: "t", safe: true}, {insecure: true, safe: true}} {
				c := DefaultConfig()
				c.AdvertisePeer, c.Certs, c.Tokens, c.Insecure = c.Peer, test.certs, test.tokens, test.insecure
				*map[string]*string{"--listen": &c.Listen, "--peer": &c.Peer, "--http": &c.HTTP}[flag] = address
				if err := c.validate(); (err == nil) != test.safe || (err != nil && !strings.Contains(err.Error(), flag)) {
					t.Errorf("%s %s with %+v: %v", flag, address, test, err)
				}
			}
		}
	}
	c := DefaultConfig()
	c.Tokens, c.Insecure = "t", true
	if c.validate() == nil {
		t.Error("tokens were accepted without certificates")
	}
}
