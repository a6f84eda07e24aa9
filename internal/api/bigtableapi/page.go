package bigtableapi

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"iter"
)

// maxPageSize keeps a page of names well inside the 4 MiB that clients accept by default.
const maxPageSize = 1000

type pageRequest interface {
	GetPageSize() int32
	GetPageToken() string
}

// page returns the next page of items, which ascend by key. A token is the last key returned, so
// any node can continue a listing, and changes in between neither repeat nor skip the other items.
func page[T any](request pageRequest, items iter.Seq[T], key func(T) string) (found []T, next string, err error) {
	size := int(request.GetPageSize())
	switch {
	case size < 0:
		return nil, "", invalid("the page size %d is negative", size)
	case size == 0 || size > maxPageSize:
		size = maxPageSize
	}
	after, err := decodePageToken(request.GetPageToken())
	if err != nil {
		return nil, "", err
	}
	for item := range items {
		if key(item) <= after {
			continue
		}
		if len(found) == size {
			return found, sealToken(pageToken, []byte(key(found[size-1]))), nil
		}
		found = append(found, item)
	}
	return found, "", nil
}

func decodePageToken(token string) (string, error) {
	if token == "" {
		return "", nil
	}
	after, ok := openToken(pageToken, token)
	if !ok {
		return "", invalid("the page token is not one that a listing returned")
	}
	return string(after), nil
}

// The kinds of token that clients are given to send back.
const (
	pageToken byte = iota + 1
	consistencyToken
)

func sealToken(kind byte, payload []byte) string {
	token := append([]byte{kind}, payload...)
	return base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(token, crc32.ChecksumIEEE(token)))
}

func openToken(kind byte, text string) (payload []byte, ok bool) {
	token, err := base64.RawURLEncoding.DecodeString(text)
	end := len(token) - crc32.Size
	if err != nil || end < 1 || token[0] != kind || binary.BigEndian.Uint32(token[end:]) != crc32.ChecksumIEEE(token[:end]) {
		return nil, false
	}
	return token[1:end], true
}
