package admin

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/metadata"
)

const examineAtOnce = 64

// examination is a node's account of itself.
type examination struct {
	problems []health.Problem
	settings map[string]string
	// err is why the node gave none.
	err error
}

// examinations are by node. A node that is down has none.
type examinations map[metadata.NodeID]examination

// examineAll asks every node that is up how it is. It returns within answerLimit.
func (a *Admin) examineAll(ctx context.Context) examinations {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	var mu sync.Mutex
	var asking errgroup.Group
	asking.SetLimit(examineAtOnce)
	all := a.examineSelf()
	for _, member := range a.survey(a.Index.State(), false).members() {
		if member.ID == a.Router.Node || a.Liveness.DownFor(member.ID) > 0 {
			continue
		}
		asking.Go(func() error {
			found := a.examine(ctx, member.ID)
			mu.Lock()
			defer mu.Unlock()
			all[member.ID] = found
			return nil
		})
	}
	_ = asking.Wait() // Each failure is in its examination.
	return all
}

func (a *Admin) examineSelf() examinations {
	return examinations{a.Router.Node: {problems: a.Health.Problems(), settings: a.SharedSettings()}}
}

func (a *Admin) examine(ctx context.Context, node metadata.NodeID) examination {
	conn, err := a.Network.Conn(node)
	if err != nil {
		return examination{err: err}
	}
	response, err := wire.NewHealthClient(conn).Examine(ctx, &wire.ExamineRequest{})
	found := examination{settings: response.GetSettings(), err: err}
	for _, p := range response.GetProblems() {
		found.problems = append(found.problems, health.Problem{
			Topic: health.Topic{Kind: health.Kind(p.GetKind()), Subject: p.GetSubject()},
			Cause: p.GetCause(), Next: p.GetNext(), For: time.Duration(p.GetNanos()),
		})
	}
	return found
}

// examinee implements the Health service.
type examinee struct {
	wire.UnimplementedHealthServer
	admin *Admin
}

func (e examinee) Examine(context.Context, *wire.ExamineRequest) (*wire.ExamineResponse, error) {
	response := &wire.ExamineResponse{Settings: e.admin.SharedSettings()}
	for _, p := range e.admin.Health.Problems() {
		response.Problems = append(response.Problems, &wire.Problem{
			Kind: string(p.Kind), Subject: p.Subject, Cause: p.Cause, Next: p.Next, Nanos: int64(p.For),
		})
	}
	return response, nil
}
