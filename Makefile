# Each target works on every module of the repository. CONTRIBUTING.md says more.
MODULES := $(dir $(shell git ls-files go.mod '*/go.mod'))
LINTER  := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

DURATION ?= 10m
SEED     ?= 1

in_each_module = @set -e; for module in $(MODULES); do echo "-- $$module"; (cd $$module && $(1)); done

.PHONY: test build race lint bench faultrun api

# Some tests hold a fleet of processes to a promise in seconds. They run one
# package at a time, so that they do not compete for a small machine.
test:
	$(call in_each_module,go test -p 1 -timeout 30m ./...)

build:
	$(call in_each_module,CGO_ENABLED=0 go build ./...)

race:
	$(call in_each_module,go test -race -p 1 -timeout 40m ./...)

lint:
	$(call in_each_module,go run $(LINTER) run --timeout 20m ./...)

bench:
	cd bench && go run . $(ARGS)

faultrun:
	go test ./internal/faultrun -run TestFaultRun -v -timeout 0 -duration $(DURATION) -seed $(SEED)

api:
	go test ./internal/apilist -update
