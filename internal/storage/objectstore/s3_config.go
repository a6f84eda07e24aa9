package objectstore

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

const s3Scheme = "s3://"

// parseBucket splits s3://BUCKET/PREFIX. A prefix is empty or ends in a slash, so that the store at
// "a" never lists the one at "ab".
func parseBucket(location string) (name, prefix string, err error) {
	name, prefix, _ = strings.Cut(strings.TrimPrefix(location, s3Scheme), "/")
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return "", "", fmt.Errorf("segment store %q: %w", location, err)
	}
	if prefix = strings.TrimRight(prefix, "/"); prefix == "" {
		return name, "", nil
	}
	if !validName(prefix) {
		return "", "", fmt.Errorf("segment store %q: no part of the prefix may be empty or start with a dot", location)
	}
	return name, prefix + "/", nil
}

// endpoint is where and how to reach S3.
type endpoint struct {
	host, region   string
	secure, custom bool
}

func endpointFromEnvironment() (endpoint, error) {
	region := cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
	address := cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
	if address == "" {
		// The client picks the region's own host, and asks for the bucket's region if none is set.
		amazon := endpoint{host: "s3.amazonaws.com", region: region, secure: true}
		if strings.HasPrefix(region, "cn-") {
			amazon.host = "s3." + region + ".amazonaws.com.cn"
		}
		return amazon, nil
	}
	parsed, err := url.Parse(address)
	if err != nil || (parsed.Scheme != "http" && parsed.Scheme != "https") ||
		parsed.Host == "" || parsed.User != nil || strings.Trim(parsed.Path, "/") != "" {
		// The value is left out, since it may hold a password.
		return endpoint{}, errors.New("AWS_ENDPOINT_URL_S3 or AWS_ENDPOINT_URL must be http://HOST[:PORT] or https://HOST[:PORT]")
	}
	region = cmp.Or(region, s3utils.GetRegionFromURL(*parsed), "us-east-1")
	return endpoint{host: parsed.Host, region: region, secure: parsed.Scheme == "https", custom: true}, nil
}

// credentialProvider chooses the variables, then the shared files, then the machine's role. A role's
// credentials are for Amazon alone, so they are never sought for a custom endpoint.
func (e endpoint) credentialProvider() (credentials.Provider, error) {
	variables := new(credentials.EnvAWS)
	keys, err := variables.RetrieveWithCredContext(nil)
	if err != nil || (keys.AccessKeyID == "") != (keys.SecretAccessKey == "") {
		return nil, errors.Join(errors.New("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither"), err)
	}
	if keys.AccessKeyID != "" {
		return variables, nil
	}
	files := new(credentials.FileAWSCredentials)
	keys, err = files.RetrieveWithCredContext(nil)
	switch profile := os.Getenv("AWS_PROFILE"); {
	case err == nil && keys.AccessKeyID != "":
		return files, nil
	case err != nil && profile != "":
		if _, unreadable := errors.AsType[*fs.PathError](err); !unreadable {
			// The parser quotes the line that it stumbled on, which may be a key.
			err = errors.New("the shared files are malformed, or do not have it")
		}
		return nil, fmt.Errorf("read AWS profile %q: %w", profile, err)
	case e.custom || strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "true") && !hasWorkloadRole():
		return &credentials.Static{Value: credentials.Value{SignerType: credentials.SignatureAnonymous}}, nil
	default:
		return &credentials.IAM{Client: &http.Client{Timeout: requestTimeout}}, nil
	}
}

// hasWorkloadRole reports whether a container's role is on offer, which needs no instance metadata.
func hasWorkloadRole() bool {
	return cmp.Or(os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE"),
		os.Getenv("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"), os.Getenv("AWS_CONTAINER_CREDENTIALS_FULL_URI")) != ""
}

func newS3Client() (*minio.Core, *http.Transport, error) {
	target, err := endpointFromEnvironment()
	if err != nil {
		return nil, nil, err
	}
	provider, err := target.credentialProvider()
	if err != nil {
		return nil, nil, err
	}
	transport, err := minio.DefaultTransport(target.secure)
	if err != nil {
		return nil, nil, err
	}
	transport.MaxIdleConnsPerHost = maxFetches
	options := &minio.Options{
		Creds: credentials.New(provider), Secure: target.secure, Region: target.region, Transport: transport,
		// The client's own retries have no time limit, and do not cover a body that breaks off.
		MaxRetries: 1,
	}
	if target.custom {
		options.BucketLookup = minio.BucketLookupPath
	}
	client, err := minio.NewCore(target.host, options)
	return client, transport, err
}
