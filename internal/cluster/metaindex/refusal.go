package metaindex

import (
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/metadata"
)

var refusalCodes = map[metadata.RefusalKind]codes.Code{
	metadata.ErrInvalid:      codes.InvalidArgument,
	metadata.ErrNotFound:     codes.NotFound,
	metadata.ErrExists:       codes.AlreadyExists,
	metadata.ErrConflict:     codes.Aborted,
	metadata.ErrPrecondition: codes.FailedPrecondition,
}

// RefusalStatus gives a refusal the gRPC code that a client should see. It returns other errors as they are.
func RefusalStatus(err error) error {
	if kind, refused := errors.AsType[metadata.RefusalKind](err); refused {
		return status.Error(refusalCodes[kind], err.Error())
	}
	return err
}
