# docs/testing.md explains these targets.

export PATH := $(PATH):/usr/local/go/bin
export CGO_ENABLED := 0
# Outside a git checkout this is empty, and the commands call themselves (devel).
VERSION ?= $(shell [ -e .git ] && git describe --tags --long --always --dirty --abbrev=12)
export VERSION

KERNELS ?= linux-image-amd64 linux-image-6.12-amd64
FUZZTIME ?= 15s
MAX_BYTES := 7340032
# Two guests to a core fill the waits. More would only starve each other.
TEST := go test -count=1 -timeout 40m -parallel 4

.PHONY: bench install deb dist soak trials build test demo lint fuzz size cross clean storm

build:
	scripts/build -o bin/ ./cmd/...

dist:
	scripts/dist

install: build
	packaging/install

deb: build
	scripts/deb

test:
	@scripts/install-packages test
	scripts/as-root env CGO_ENABLED=0 $(TEST) $(TESTFLAGS) ./...

demo:
	@scripts/install-packages demo
	@scripts/as-root env CGO_ENABLED=0 go run ./internal/lab/demo

bench: size
	@scripts/install-packages test
	@scripts/as-root env CGO_ENABLED=0 go run ./internal/lab/bench $(BENCHFLAGS)

soak:
	@scripts/install-packages test
	@for kernel in $(KERNELS); do \
		scripts/as-root env CGO_ENABLED=0 ISCSIBOOT_LAB_KERNEL=$$kernel go run ./internal/lab/soak $(SOAKFLAGS) || exit; done

trials:
	@scripts/install-packages test
	for kernel in $(KERNELS); do scripts/as-root env CGO_ENABLED=0 ISCSIBOOT_LAB_KERNEL=$$kernel \
		go test -count=10 -timeout 2h -parallel 2 -v -run RecoveryWith ./test || exit; done
	scripts/as-root env CGO_ENABLED=0 $(TEST) -tags trials -v -run MultipathRoot ./test

storm:
	@scripts/install-packages test
	@scripts/as-root env CGO_ENABLED=0 go run ./internal/lab/storm $(STORMFLAGS)

lint:
	@scripts/install-packages lint
	scripts/lint

fuzz:
	scripts/as-root env CGO_ENABLED=0 scripts/fuzz $(FUZZTIME)

size: build
	@bytes=$$(wc -c <bin/iscsiboot) && echo "bin/iscsiboot: $$bytes bytes; the limit is $(MAX_BYTES)" && \
		[ $$bytes -le $(MAX_BYTES) ]

# With the flags of a release, so that the tests of other architectures reuse the work.
cross:
	for arch in 386 arm arm64 riscv64; do GOARCH=$$arch scripts/build ./... || exit; done

clean:
	rm -rf bin dist
