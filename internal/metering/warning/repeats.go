package warning

import (
	"cmp"
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/exact"
	"github.com/headroom-metering/headroom/internal/core/usage"
)

type firstOfID struct {
	quantity uint64
	at       Place
}

// repeatsID reports whether a record's id has been seen, and warns if that was with another quantity.
func (in *Inspector) repeatsID(r *usage.Record, quantity exact.Quantity, at Place) bool {
	own := firstOfID{in.hash.ofQuantity(r, quantity), at}
	first, seen := in.ids.first(in.hash.of(r.Account, r.Resource, r.Cloud, r.Source, r.ID), own)
	if seen && first.quantity != own.quantity {
		in.found.add(RepeatedID, r.Resource, 1, in.ids.weight, func() Warning {
			return ForRepeatedIDs(r.Resource, in.placed(at,
				fmt.Sprintf("%s has the id %q of %s", Describe(r), r.ID, cmp.Or(in.place(first.at), "another"))))
		})
	}
	return seen
}

type firstOfRow struct {
	file uint64
	at   Place
}

// checkRow looks for an amount in the files with other content than its own. A zero is harmless.
func (in *Inspector) checkRow(r *usage.Record, quantity exact.Quantity, digest string, at Place) {
	if quantity.Sign() == 0 {
		return
	}
	own := firstOfRow{in.hash.of(digest), at}
	hash := mix(mix(in.hash.ofSeries(r), uint64(r.TimeMs)), in.hash.ofContent(r, quantity))
	first, seen := in.rows.first(hash, own)
	if seen && first.file != own.file {
		in.found.add(RepeatedRows, r.Resource, 1, in.rows.weight, func() Warning {
			return ForRepeatedRows(r.Resource, in.placed(at,
				fmt.Sprintf("%s is also in %s", Describe(r), cmp.Or(in.place(first.at), "another file"))))
		})
	}
}
