package metaindex

import (
	"context"
	"reflect"

	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/metadata"
)

func stepName(command metadata.Command) string {
	if command.Begin != nil {
		return "Begin " + string(command.Begin.Action)
	}
	for field, value := range reflect.ValueOf(command).Fields() {
		if !value.IsZero() {
			return field.Name
		}
	}
	return ""
}

func (c *Client) Propose(ctx context.Context, command metadata.Command) (metadata.Result, error) {
	var result metadata.Result
	err := inject.Around("index "+stepName(command), errNotLeader, func() (err error) {
		result, err = c.actual_Propose(ctx, command)
		return err
	})
	if err != nil {
		return metadata.Result{}, err
	}
	return result, nil
}

func (r *Replica) execute(ctx context.Context, term uint64, request string, command metadata.Command) (reply, error) {
	answer, err := r.actual_execute(ctx, term, request, command)
	if err == nil {
		err = inject.Step("answering index "+stepName(command), errNotLeader)
	}
	return answer, err
}
