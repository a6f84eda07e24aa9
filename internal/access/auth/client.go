package auth

import (
	"context"
	"crypto/tls"
	"errors"
	"os"
	"regexp"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

var tokenPattern = regexp.MustCompile(`^` + regexp.QuoteMeta(tokenPrefix) + `[A-Za-z0-9_-]+\.[A-Z2-7]{26,}$`)

// checkNotToken keeps a token that was given in place of a path out of the error about the path.
func checkNotToken(path string) error {
	if tokenPattern.MatchString(strings.TrimSpace(path)) {
		return errors.New("that is a token, not the name of a file")
	}
	return nil
}

// ReadToken returns the token that a file holds.
func ReadToken(path string) (string, error) {
	if err := checkNotToken(path); err != nil {
		return "", err
	}
	data, err := os.ReadFile(path)
	return strings.TrimSpace(string(data)), err
}

// DialOptions returns what a client needs to use TLS, unless that is nil, and to send a token, unless
// that is empty.
func DialOptions(config *tls.Config, token string) ([]grpc.DialOption, error) {
	switch {
	case config == nil && token != "":
		return nil, errors.New("a token is sent only over TLS")
	case config == nil:
		return []grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())}, nil
	case token != "" && !tokenPattern.MatchString(token):
		return nil, errors.New("the token is not of the form " + tokenPrefix + "NAME.SECRET")
	}
	options := []grpc.DialOption{grpc.WithTransportCredentials(credentials.NewTLS(config))}
	if token != "" {
		options = append(options, grpc.WithPerRPCCredentials(bearer{"authorization": "Bearer " + token}))
	}
	return options, nil
}

// bearer is the header that carries a token.
type bearer map[string]string

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return b, nil
}

func (bearer) RequireTransportSecurity() bool { return true }
