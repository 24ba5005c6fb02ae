export CGO_ENABLED := 0

VERSION   ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
DIST_FLAGS ?= -trimpath
# The end-to-end tests are the longest and mostly wait, so they start first.
PACKAGES  := ./e2e/... ./...
CHECKOUT  ?= .
COMPAT_TOOLS := bin/buf bin/oasdiff bin/apidiff
SHA256    := $(if $(shell command -v sha256sum),sha256sum,shasum -a 256)

.PHONY: build run demo test test-race test-race-quick test-peers compat baseline bench bench-accounts chaos chaos-stores lifecycle en16931 lint generate dist clean

build:
	GOWORK=off go build -ldflags "-X main.version=$(VERSION)" -o headroom ./cmd/headroom

run: build
	./headroom bill --catalog examples/three-clouds/catalog.yaml examples/three-clouds/usage.csv

demo: build
	./headroom demo

test:
	go test $(PACKAGES)

# The race detector needs a C compiler. The end-to-end tests build the binary with it too.
# To save time it leaves to make test the property tests' later seeds, the simulated year, the crawl of the demo,
# and three tests that are slow only for the size of their data.
RACE := CGO_ENABLED=1 go test -race -timeout 20m \
	-skip 'TestAYearIs|TestDemoFills|TestExampleContracts|TestALevelThatHolds|TestMarginsOfManyUsers|/^seed_?[2-9]$$'

test-race:
	$(RACE) ./services/... ./internal/platform/... ./pkg/... ./e2e

# Of billing's tests and the end-to-end ones, which take most of the time, this runs those in which something races.
test-race-quick:
	$(RACE) $$(go list ./services/... ./internal/platform/... ./pkg/... | grep -v services/billing)
	$(RACE) -run 'Racers|Racing|AtOnce|TestCyclesClose|TestCluster|TwoReplicas|KilledUnderLoad|TestAccountsThrough' \
		./e2e ./services/billing

# These also need git, Node with npm, Prometheus, jq, systemd-analyze and Chromium on the PATH.
test-peers: bin/stripe-mock
	go test -tags peers -run Peer ./e2e/... ./services/notifier

# Compares the messages, routes and Go packages with each release's. make test does so for the rest.
compat: $(COMPAT_TOOLS)
	go test -count 1 -tags compat -run 'Released(Messages|Routes|GoPackages)' ./e2e/compat

# Records what a release offers and stores, as in: make baseline RELEASE=v1.1.0 CHECKOUT=../headroom-v1.1.0
baseline: $(COMPAT_TOOLS)
	$(MAKE) -C $(CHECKOUT) build
	E2E_BINARY=$(abspath $(CHECKOUT))/headroom go test -count 1 -tags record -run TestRecord ./e2e/compat \
		-args -release=$(RELEASE) -checkout=$(abspath $(CHECKOUT))

lint: bin/golangci-lint bin/buf
	bin/golangci-lint run $(PACKAGES)
	cd tools && GOWORK=off ../bin/golangci-lint run ./...
	bin/buf lint proto
	bin/buf format --diff --exit-code proto

generate: bin/buf bin/protoc-gen-go
	rm -f pkg/headroomv1/*.pb.go
	bin/buf generate --template proto/buf.gen.yaml proto
	go test -count 1 -run TestTheClientHasEveryRoute ./internal/httpapi/clientgen -update
	go test -count 1 -run TestCommandReference ./cmd/headroom -update

dist:
	rm -rf dist
	set -e; for platform in $(PLATFORMS); do \
		os=$${platform%/*}; arch=$${platform#*/}; name=headroom_$(VERSION)_$${os}_$${arch}; \
		GOWORK=off GOOS=$$os GOARCH=$$arch go build $(DIST_FLAGS) -ldflags "-s -w -X main.version=$(VERSION)" \
			-o dist/$$name/headroom ./cmd/headroom; \
		GOWORK=off go -C tools run ./notices -goos $$os -goarch $$arch ../cmd/headroom \
			> dist/$$name/THIRD-PARTY-NOTICES.txt; \
		cp -R $(wildcard README.md CHANGELOG.md SECURITY.md deploy docs examples) dist/$$name; \
		tar -C dist -czf dist/$$name.tar.gz $$name; \
		rm -r dist/$$name; \
	done
	cd dist && $(SHA256) *.tar.gz > checksums.txt

clean:
	rm -rf headroom bin dist

bin/golangci-lint: tools/go.mod
	GOWORK=off go -C tools build -o ../$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint

bin/buf: tools/go.mod
	GOWORK=off go -C tools build -o ../$@ github.com/bufbuild/buf/cmd/buf

bin/oasdiff: tools/compat/go.mod
	GOWORK=off go -C tools/compat build -o ../../$@ github.com/oasdiff/oasdiff

bin/apidiff: tools/compat/go.mod
	GOWORK=off go -C tools/compat build -o ../../$@ golang.org/x/exp/cmd/apidiff

bin/stripe-mock: tools/stripe/go.mod
	GOWORK=off go -C tools/stripe build -o ../../$@ github.com/stripe/stripe-mock

# Built from the product's module, so that the generator matches the runtime.
bin/protoc-gen-go: go.mod
	GOWORK=off go build -o $@ google.golang.org/protobuf/cmd/protoc-gen-go

# BENCH narrows it, as in BENCH='bare|levels'. docs/performance.md has the method.
bench:
	go test -run '^$$' -bench 'Headroom/$(if $(BENCH),($(BENCH)))' -benchtime 1x -timeout 0 ./e2e/bench $(FLAGS)

# BENCH narrows it, as in BENCH=API-10000.
bench-accounts:
	go test -run '^$$' -bench 'Accounts/$(if $(BENCH),^($(BENCH))$$)' -benchtime 1x -timeout 0 ./e2e/bench $(FLAGS)

SEED   ?= 1
SEEDS  ?= 10
FAULTS ?= 20

# As root, FLAGS=-disks also fills the servers' disks. FLAGS=-without-deduplication shows that the run can fail.
chaos:
	go test -tags chaos -v -count 1 -timeout 0 ./e2e/chaos -seed $(SEED) -seeds $(SEEDS) -faults $(FAULTS) $(FLAGS)

chaos-stores:
	go test -v -count 1 -timeout 0 ./e2e/stores -seed $(SEED) -seeds $(SEEDS) -faults $(FAULTS)

HISTORIES ?= 100

lifecycle:
	go test -count 1 -timeout 0 ./services/billing/lifecycle -seed $(SEED) -histories $(HISTORIES) $(FLAGS)

SAXON     ?= /usr/share/java/Saxon-HE.jar
DOCUMENTS ?= 500

# Runs the rules of EN 16931 over generated UBL, with Java. RULES is the path of EN16931-UBL-validation.xslt.
# XSD, the xsd folder of UBL 2.1, adds a check against its schema, with xmllint. docs/documents.md says where both are.
en16931:
	go test -tags en16931 -v -count 1 -timeout 0 -run EN16931 ./internal/billing/export \
		-args -rules=$(abspath $(RULES)) -xsd=$(abspath $(XSD)) -saxon=$(abspath $(SAXON)) -documents=$(DOCUMENTS)
