package catalog

import "math/big"

// builtinUnits holds each family's sizes in its smallest unit. Case matters: Mb is not MB.
var builtinUnits = []map[string]int64{
	{
		"B": 1, "byte": 1, "bytes": 1,
		"kB": 1e3, "KB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12, "PB": 1e15, "EB": 1e18,
		"KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40, "PiB": 1 << 50, "EiB": 1 << 60,
		// OpenTelemetry's spellings.
		"By": 1, "kBy": 1e3, "MBy": 1e6, "GBy": 1e9, "TBy": 1e12,
		"KiBy": 1 << 10, "MiBy": 1 << 20, "GiBy": 1 << 30, "TiBy": 1 << 40,
	},
	{
		"ns": 1, "nanosecond": 1, "nanoseconds": 1,
		"us": 1e3, "µs": 1e3, "μs": 1e3, "microsecond": 1e3, "microseconds": 1e3,
		"ms": 1e6, "millisecond": 1e6, "milliseconds": 1e6,
		"s": 1e9, "sec": 1e9, "second": 1e9, "seconds": 1e9,
		"m": 60e9, "min": 60e9, "minute": 60e9, "minutes": 60e9,
		"h": 3600e9, "hr": 3600e9, "hour": 3600e9, "hours": 3600e9,
		"d": 86400e9, "day": 86400e9, "days": 86400e9,
	},
}

// builtinFactor returns the size of one unit in another of the same family.
func builtinFactor(from, to string) (*big.Rat, bool) {
	for _, family := range builtinUnits {
		if family[from] != 0 && family[to] != 0 {
			return big.NewRat(family[from], family[to]), true
		}
	}
	return nil, false
}
