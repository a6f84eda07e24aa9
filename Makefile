export CGO_ENABLED := 0

TOOLS := $(CURDIR)/.tools
GOLANGCI_LINT := $(TOOLS)/golangci-lint-v2.15.0
BUF := $(TOOLS)/buf-v1.75.0
PROTOC_GEN_GO := $(TOOLS)/protoc-gen-go-v1.36.12
PROTOC_GEN_GO_GRPC := $(TOOLS)/protoc-gen-go-grpc-v1.6.2

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.PHONY: bench bench-failover build demo dist test test-clients test-console test-install test-long test-race torture lint released generate

build:
	go build -o bin/spillway ./cmd/spillway

demo: build
	bin/spillway demo

dist:
	scripts/dist.sh dist $(VERSION) $(PLATFORMS)

# Most tests wait more than they compute, so several packages run at once, the slowest first. lint includes vet.
GO_TEST := go test -vet=off -p 4

test:
	$(GO_TEST) -timeout 10m ./test/... ./...

# Google's Node.js client, and cbt where it is installed, against a real federation. Needs Node.js 20 and npm.
test-clients: test/clients/node_modules
	go test -timeout 10m -count 1 -v -tags clients -run '^TestClient(Node|CBT|CBTWithTLS)$$' ./test

test/clients/node_modules: test/clients/package-lock.json
	cd test/clients && npm ci --no-audit --no-fund
	touch $@

# The tests behind the long tag are slow. Their names start with TestLong.
test-long:
	go test -vet=off -tags long -timeout 40m -run '^TestLong' $$(grep -rl --include '*_test.go' '^//go:build long' . | xargs -n 1 dirname | sort -ru)

# Needs Node.js and Chromium. It leaves screenshots in bin/screenshots.
test-console: build test/console/node_modules/.package-lock.json
	node --test --test-reporter=spec test/console/console.test.js

test/console/node_modules/.package-lock.json: test/console/package-lock.json
	npm ci --prefix test/console --no-audit --no-fund

test-install:
	scripts/test-install.sh

# Beside gRPC's limit, Google's emulator and etcd. BENCH takes flags, such as -parts compare.
bench: build
	cd bench && go run . $(BENCH)

# What a writer sees when a node is killed or stopped, and when a partition moves.
bench-failover:
	go test -timeout 30m -run '^$$' -bench '^BenchmarkFailover' -benchtime 3x ./test

# Real processes under every kind of fault. SPILLWAY_TEST_SEED replays a round.
TORTURE ?= 3m
torture:
	go test -v -count 1 -timeout 0 -run '^TestTorture$$' ./test/faults -torture $(TORTURE)

# The race detector needs cgo, and so a C compiler. It cannot see into the processes that test/ starts.
test-race:
	CGO_ENABLED=1 go test -vet=off -race -timeout 10m $$(go list ./... | grep -vE '/(test|sim|cmd)(/|$$)')

lint: $(GOLANGCI_LINT)/golangci-lint
	@unformatted=$$(gofmt -l $$(git ls-files '*.go')); test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	$(GOLANGCI_LINT)/golangci-lint run
	cd bench && $(GOLANGCI_LINT)/golangci-lint run
	$(CHECK_RELEASED)

CHECK_RELEASED := go test -count 1 -tags released -run '^TestReleasedNamesRemain$$' ./cmd/spillway

# At a release, adds what it offers to the list that lint checks.
released:
	$(CHECK_RELEASED) -release

# Runs three workloads on real daemons and in the simulator, and compares them.
.PHONY: calibrate
calibrate: build
	go run ./sim/internal/calibrate bin/spillway

generate: $(BUF)/buf $(PROTOC_GEN_GO)/protoc-gen-go $(PROTOC_GEN_GO_GRPC)/protoc-gen-go-grpc
	PATH="$(PROTOC_GEN_GO):$(PROTOC_GEN_GO_GRPC):$$PATH" $(BUF)/buf generate

# Each tool lives in a folder named for its version, so changing a version installs it afresh.
install = GOBIN=$(@D) go install $(1)@$(lastword $(subst -, ,$(notdir $(@D))))

$(GOLANGCI_LINT)/golangci-lint:
	$(call install,github.com/golangci/golangci-lint/v2/cmd/golangci-lint)
$(BUF)/buf:
	$(call install,github.com/bufbuild/buf/cmd/buf)
$(PROTOC_GEN_GO)/protoc-gen-go:
	$(call install,google.golang.org/protobuf/cmd/protoc-gen-go)
$(PROTOC_GEN_GO_GRPC)/protoc-gen-go-grpc:
	$(call install,google.golang.org/grpc/cmd/protoc-gen-go-grpc)
