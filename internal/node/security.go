package node

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/access/rpcguard"
	"github.com/spillway-db/spillway/internal/cluster/peer"
)

// exposed returns the flags whose addresses other machines could reach. It looks no name up, so any
// name but localhost counts.
func (c *Config) exposed() []string {
	var flags []string
	for _, flag := range [][2]string{{"--listen", c.Listen}, {"--peer", c.Peer}, {"--http", c.HTTP}} {
		host, _, err := net.SplitHostPort(flag[1])
		if loopback := err == nil && (host == "localhost" || net.ParseIP(host).IsLoopback()); !loopback {
			flags = append(flags, fmt.Sprintf("%s %q", flag[0], flag[1]))
		}
	}
	return flags
}

func (c *Config) isLocked() bool { return c.Certs != "" && c.Tokens != "" }

// checkExposure refuses settings that leave a door open by accident.
func (c *Config) checkExposure() error {
	switch exposed := c.exposed(); {
	case c.Tokens != "" && c.Certs == "":
		return errors.New("--tokens needs --certs, or tokens would travel in the clear and the peer port would let anyone past them")
	case len(exposed) > 0 && !c.isLocked() && !c.Insecure:
		return fmt.Errorf("other machines could reach %s and read or change all data; run 'spillway certs' and give --certs and --tokens, "+
			"or give --insecure if everything on the network is trusted", strings.Join(exposed, " and "))
	default:
		return nil
	}
}

// loadSecurity reads the certificates and tokens, and follows their files from then on.
func (n *Node) loadSecurity() (err error) {
	if exposed := n.config.exposed(); len(exposed) > 0 && !n.config.isLocked() {
		n.logger.Warn("anyone who can reach this node can read and change all data", "open", strings.Join(exposed, ", "))
	}
	if n.config.Certs != "" {
		if n.certs, err = certs.Load(n.config.Certs); err != nil {
			return fmt.Errorf("--certs: %w", err)
		}
		n.run(func(ctx context.Context) { n.certs.Run(ctx, n.logger) })
		n.run(func(ctx context.Context) { n.certs.WarnOfExpiry(ctx, n.logger) })
	}
	if n.config.Tokens != "" {
		if n.tokens, err = auth.Load(n.config.Tokens); err != nil {
			return fmt.Errorf("--tokens: %w", err)
		}
		n.run(func(ctx context.Context) { n.tokens.Run(ctx, n.logger, "tokens") })
	}
	return nil
}

func (n *Node) peerSecurity() peer.Security {
	if n.certs == nil {
		return nil
	}
	return n.certs.Peer
}

// clientSecurity returns nothing on a node without security, whose calls so pay nothing for it.
func (n *Node) clientSecurity() (options []grpc.ServerOption) {
	if n.certs != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(n.certs.Server())))
	}
	if n.tokens != nil {
		options = append(options, rpcguard.ServerOptions(n.tokens, n.index)...)
	}
	return options
}

func (n *Node) secureHTTP(listener net.Listener) net.Listener {
	if n.certs == nil {
		return listener
	}
	return tls.NewListener(listener, n.certs.Server())
}

// answersTo returns a test for the names that the operator has given this node.
func (n *Node) answersTo() func(host string) bool {
	names, c := make(map[string]bool), n.config
	machine, _ := os.Hostname() // A machine without a name has one name fewer.
	for _, name := range append([]string{machine, c.HTTP, c.Listen, c.Peer, c.AdvertiseListen, c.AdvertisePeer}, c.HTTPHosts...) {
		if host, _, err := net.SplitHostPort(name); err == nil {
			name = host
		}
		names[strings.ToLower(strings.TrimSuffix(name, "."))] = true
	}
	return func(host string) bool { return names[host] || (n.certs != nil && n.certs.Names(host)) }
}
