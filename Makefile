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

.PHONY: test slow sized race build lint bench faultrun api

test:
	$(call in_each_module,go test ./...)

slow:
	$(call in_each_module,$(CURDIR)/scripts/slow-tests)

# What race leaves out: the library's tests at their full sizes, and the other modules.
sized: MODULES := $(filter-out ./,$(MODULES))
sized:
	scripts/slow-tests --sized
	$(call in_each_module,$(CURDIR)/scripts/slow-tests)

# SQLite is C translated into Go, and keeps its memory outside Go's heap, where the race
# detector sees nothing. So it is compiled without the detector, unlike its driver.
UNWATCHED := -gcflags=modernc.org/sqlite/lib=-race=false -gcflags=modernc.org/libc/...=-race=false

# The other modules hold only tests and benchmarks. The race detector needs cgo, but
# the programs that tests build do not, and without it they are compiled already.
race: MODULES := ./ examples/frameworks/
race: export CGO_ENABLED := 1
race:
	$(call in_each_module,$(CURDIR)/scripts/slow-tests -race $(UNWATCHED) -exec 'env CGO_ENABLED=0')

build:
	$(call in_each_module,go build ./...)

lint:
	$(call in_each_module,go run $(LINTER) run --timeout 20m ./...)

bench:
	cd bench && go run . $(ARGS)

faultrun:
	APIKEY_TEST_SLOW=1 go test ./internal/faultrun -run TestFaultRun -v -timeout 0 -duration $(DURATION) -seed $(SEED)

api:
	go test ./internal/apilist -update
