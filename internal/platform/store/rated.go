package store

import "fmt"

// Rated narrows a RecordFilter to the records behind a rating.
type Rated struct {
	// Through is the sequence that was rated at. With After, only the records that arrived or were voided since then
	// are kept.
	After, Through uint64
	// HoldMs, for a level, also takes in the earlier records that may hold into the range.
	HoldMs int64
}

// widened returns the filter with its range opened to every record that it may keep.
func (f RecordFilter) widened() RecordFilter {
	if f.Rated != nil && f.Rated.HoldMs > 0 {
		f.FromMs = 0
	}
	return f
}

func (r *Rated) sql(f RecordFilter) string {
	keys := f.widened().keys()
	voidedBy := func(sequence uint64) string {
		return "position IN (SELECT position FROM voids WHERE " + keys + " AND " + arrivedBy("voided_at",
			sequence) + ")"
	}
	where := keys + " AND " + countsBy(r.Through)
	if r.HoldMs > 0 {
		where += fmt.Sprintf(" AND (time >= %s OR end > %[1]s OR end = %s AND time > %s)", timestamp(f.FromMs),
			timestamp(0), timestamp(f.FromMs-r.HoldMs))
	}
	// A record is behind a change if it was in effect at just one of the two points.
	return fmt.Sprintf("%s AND (NOT %s) != (%s AND NOT %s)", where, voidedBy(r.Through), countsBy(r.After),
		voidedBy(r.After))
}
