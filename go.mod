module github.com/headroom-metering/headroom

go 1.26.0
