# Each target works on every module of the repository. CONTRIBUTING.md says more.
MODULES := $(dir $(shell git ls-files go.mod '*/go.mod'))
LINTER  := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

# The library needs no cgo. With the same settings everywhere, each package is
# compiled once for the build, the tests, the linter and scripts/check-install.
export CGO_ENABLED := 0
export GOFLAGS := $(shell go env GOFLAGS) -trimpath

DURATION ?= 10m
SEED     ?= 1

in_each_module = @set -e; for module in $(MODULES); do echo "-- $$module"; (cd $$module && $(1)); done

.PHONY: test slow build race lint bench faultrun api

# Some tests hold a fleet of processes to a promise in seconds. So packages are
# compiled on all cores first, and then tested one at a time. The linter runs vet.
go_test = go list $(1) -export -test ./... >/dev/null && go test $(1) $(2) -p 1 -vet=off -timeout 40m ./...

slow race faultrun: export APIKEY_TEST_SLOW := 1

test:
	$(call in_each_module,go test ./...)

slow:
	$(call in_each_module,$(call go_test))

build:
	$(call in_each_module,go build ./...)

# The other modules hold only tests and benchmarks. The race detector needs cgo, but
# the programs that tests build do not, and without it they are compiled already.
race: MODULES := ./ examples/frameworks/
race: export CGO_ENABLED := 1
race:
	$(call in_each_module,$(call go_test,-race,-exec 'env CGO_ENABLED=0'))

lint:
	$(call in_each_module,go run $(LINTER) run --timeout 20m ./...)

bench:
	cd bench && go run . $(ARGS)

faultrun:
	go test ./internal/faultrun -run TestFaultRun -v -timeout 0 -duration $(DURATION) -seed $(SEED)

api:
	go test ./internal/apilist -update
