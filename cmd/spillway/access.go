package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/access/auth"
	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/api/admin"
)

// tokenVariable has no flag, because other users of a machine can read a command line.
const tokenVariable = "SPILLWAY_TOKEN"

// access is how a command gets into a federation that has security on.
type access struct{ authority, tokenFile string }

func addAccessFlags(flags *pflag.FlagSet) *access {
	a := &access{}
	flags.StringVar(&a.authority, "ca", "", "use TLS, and trust the authority in `FILE`, or \"system\" for this machine's; also SPILLWAY_CA")
	flags.StringVar(&a.tokenFile, "token-file", "", "send the token in `FILE`; also SPILLWAY_TOKEN_FILE, or the token itself in "+tokenVariable)
	allowEnvironment(flags.Lookup("ca"))
	allowEnvironment(flags.Lookup("token-file"))
	return a
}

func (a *access) credentials() (c admin.Credentials, err error) {
	if c.Token = strings.TrimSpace(os.Getenv(tokenVariable)); a.tokenFile != "" {
		if c.Token, err = auth.ReadToken(a.tokenFile); err != nil {
			return c, fmt.Errorf("--token-file: %w", err)
		}
	}
	switch a.authority {
	case "":
		if c.Token != "" {
			return c, errors.New("a token is sent only over TLS; give --ca the federation's ca.crt")
		}
	case "system":
		c.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
	default:
		if c.TLS, err = certs.Client(a.authority); err != nil {
			return c, fmt.Errorf("--ca: %w", err)
		}
	}
	return c, nil
}

// explain puts the node's demand for a token in the terms of the command line.
func (a *access) explain(err error) error {
	if status.Code(err) == codes.Unauthenticated && a.tokenFile == "" && os.Getenv(tokenVariable) == "" {
		return errors.New("the node needs a token; give --token-file, or set " + tokenVariable)
	}
	return err
}
