package aggregate

import (
	"encoding/binary"
)

// seriesIndex numbers the series of one account and resource, from 0. Senders
// list their series in the same order each time, so before hashing a row's it
// tries the one that followed the previous row's last time.
type seriesIndex struct {
	byKey map[string]int
	names []seriesName
	last  int
	key   []byte
}

type seriesName struct {
	// These three are slices of key.
	cloud, user, instance string
	key                   string
	follower              int
}

// find returns the number of a row's series, and whether it had one already.
func (x *seriesIndex) find(row *Row) (at int, known bool) {
	if x.last < len(x.names) {
		at = x.names[x.last].follower
		if at < len(x.names) {
			if guess := &x.names[at]; guess.instance == row.Instance && guess.cloud == row.Cloud &&
				guess.user == row.User {
				x.last = at
				return at, true
			}
		}
	}
	x.key = append(append(append(x.key[:0], row.Cloud...), row.User...), row.Instance...)
	x.key = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(x.key, uint32(len(row.Cloud))),
		uint32(len(row.User)))
	at, known = x.byKey[string(x.key)]
	if !known {
		if x.byKey == nil {
			x.byKey = map[string]int{}
		}
		key := string(x.key)
		user := len(row.Cloud)
		instance := len(row.Cloud) + len(row.User)
		at = len(x.names)
		x.byKey[key] = len(x.names)
		x.names = append(
			x.names,
			seriesName{
				cloud:    key[:user],
				user:     key[user:instance],
				instance: key[instance : instance+len(row.Instance)],
				key:      key,
			},
		)
	}
	if x.last < len(x.names) {
		x.names[x.last].follower = at
	}
	x.last = at
	return at, known
}

// remove forgets a series, and gives its number to the last one.
func (x *seriesIndex) remove(at int) {
	last := len(x.names) - 1
	delete(x.byKey, x.names[at].key)
	x.names[at] = x.names[last]
	if at < last {
		x.byKey[x.names[at].key] = at
	}
	x.names = x.names[:last]
}

func (x *seriesIndex) reset() {
	clear(x.byKey)
	x.names = x.names[:0]
}
