package main

import (
	"context"
	"fmt"
	"math"
	"path/filepath"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/spillway-db/spillway/internal/tools/ycsb"
)

const etcdPage = 1000

// etcdStore keeps each row as one value of 1,000 bytes. Its reads are linearizable, as Spillway's are.
type etcdStore struct{ client *clientv3.Client }

func (e etcdStore) Load(ctx context.Context, keys []string, values [][]byte) error {
	puts := make([]clientv3.Op, len(keys))
	for i, key := range keys {
		puts[i] = clientv3.OpPut(key, string(values[i]))
	}
	_, err := e.client.Txn(ctx).Then(puts...).Commit()
	return err
}

func (e etcdStore) Write(ctx context.Context, key string, _ int, value []byte) error {
	_, err := e.client.Put(ctx, key, string(value))
	return err
}

func (e etcdStore) Read(ctx context.Context, key string) error {
	response, err := e.client.Get(ctx, key)
	if err == nil && (len(response.Kvs) != 1 || len(response.Kvs[0].Value) != ycsb.RowBytes) {
		err = fmt.Errorf("key %s did not come back whole", key)
	}
	return err
}

func (e etcdStore) Scan(ctx context.Context, key string, limit int) (rows int, err error) {
	if limit == 0 {
		limit = math.MaxInt
	}
	for more := true; more && rows < limit; {
		page, err := e.client.Get(ctx, key, clientv3.WithFromKey(), clientv3.WithLimit(int64(min(limit-rows, etcdPage))))
		if err != nil {
			return rows, err
		}
		if rows, more = rows+len(page.Kvs), page.More; more {
			key = string(page.Kvs[len(page.Kvs)-1].Key) + "\x00"
		}
	}
	return rows, nil
}

// startEtcd connects to the leader, which is etcd's best case.
func startEtcd(members int) starter {
	return func(ctx context.Context, s *setup) (ycsb.Store, error) {
		addresses, err := freeAddresses(ctx, 2*members)
		if err != nil {
			return nil, err
		}
		clients, cluster := addresses[:members], make([]string, members)
		for i, peer := range addresses[members:] {
			cluster[i] = fmt.Sprintf("e%d=http://%s", i, peer)
		}
		for i, member := range cluster {
			name, peer, _ := strings.Cut(member, "=")
			err := s.spawn(ctx, clients[i], "serve-etcd", "--name", name, "--data-dir", filepath.Join(s.dir, name),
				"--listen-client-urls", "http://"+clients[i], "--advertise-client-urls", "http://"+clients[i],
				"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", strings.Join(cluster, ","),
				"--max-txn-ops", "500", "--log-level", "fatal")
			if err != nil {
				return nil, err
			}
		}
		return s.etcdLeader(ctx, clients)
	}
}

func (s *setup) etcdLeader(ctx context.Context, addresses []string) (store ycsb.Store, err error) {
	var clients []*clientv3.Client
	for _, address := range addresses {
		client, err := clientv3.New(clientv3.Config{Endpoints: []string{address}, Logger: zap.NewNop()})
		if err != nil {
			return nil, err
		}
		clients, s.closers = append(clients, client), append(s.closers, client.Close)
	}
	err = await(ctx, func() error {
		for i, client := range clients {
			asking, cancel := context.WithTimeout(ctx, time.Second)
			status, err := client.Status(asking, addresses[i])
			cancel()
			if err == nil && status.Leader == status.Header.MemberId {
				store = etcdStore{client}
				return nil
			}
		}
		return fmt.Errorf("none of %v leads", addresses)
	})
	return store, err
}
