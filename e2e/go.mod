module github.com/headroom-metering/headroom/e2e

go 1.26.0
