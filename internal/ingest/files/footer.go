package files

import (
	"encoding/binary"
	"errors"
	"io"
)

const (
	maxFooterBytes = 64 << 20
	maxFooterDepth = 32
)

// The types of Thrift's compact protocol, in which a Parquet footer is written.
const (
	thriftTrue = iota + 1
	thriftFalse
	thriftByte
	thriftInt16
	thriftInt32
	thriftInt64
	thriftDouble
	thriftBinary
	thriftList
	thriftSet
	thriftMap
	thriftStruct
)

// checkFooter verifies that each list in a Parquet footer is as long as it claims to be. The Parquet
// library allocates for the claimed length, and running out of memory cannot be recovered from.
func checkFooter(source io.ReaderAt, size int64) error {
	var tail [8]byte
	if _, err := source.ReadAt(tail[:], max(0, size-8)); err != nil {
		return err
	}
	length := int64(binary.LittleEndian.Uint32(tail[:]))
	if string(tail[4:]) != "PAR1" || length > min(size-8, maxFooterBytes) {
		return errors.New("it does not end in a footer of at most 64 MiB")
	}
	footer := make(thriftText, length)
	if _, err := source.ReadAt(footer, size-8-length); err != nil {
		return err
	}
	if !footer.skip(thriftStruct, 0) {
		return errors.New("its footer cannot be read")
	}
	return nil
}

// thriftText is the unread part of a footer. Its methods consume from it, and return false if it is malformed.
type thriftText []byte

func (t *thriftText) take(n uint64) (first byte, ok bool) {
	if n > uint64(len(*t)) {
		return 0, false
	}
	if n > 0 {
		first = (*t)[0]
		*t = (*t)[n:]
	}
	return first, true
}

func (t *thriftText) varint() (uint64, bool) {
	value, n := binary.Uvarint(*t)
	*t = (*t)[max(n, 0):]
	return value, n > 0
}

func (t *thriftText) skip(kind byte, depth int) (ok bool) {
	switch kind {
	case thriftTrue, thriftFalse, thriftByte:
		_, ok = t.take(1)
	case thriftInt16, thriftInt32, thriftInt64:
		_, ok = t.varint()
	case thriftDouble:
		_, ok = t.take(8)
	case thriftBinary:
		if length, found := t.varint(); found {
			_, ok = t.take(length)
		}
	case thriftList, thriftSet:
		ok = depth < maxFooterDepth && t.skipList(depth+1)
	case thriftStruct:
		ok = depth < maxFooterDepth && t.skipStruct(depth+1)
	case thriftMap: // Parquet uses none.
	}
	return ok
}

func (t *thriftText) skipList(depth int) bool {
	header, ok := t.take(1)
	count := uint64(header >> 4)
	if count == 15 {
		count, ok = t.varint()
	}
	for ; ok && count > 0; count-- {
		ok = t.skip(header&15, depth)
	}
	return ok
}

func (t *thriftText) skipStruct(depth int) bool {
	for {
		header, ok := t.take(1)
		if header == 0 {
			return ok
		}
		if header>>4 == 0 && !t.skip(thriftInt16, depth) {
			return false
		}
		// A boolean field is wholly in its header.
		if kind := header & 15; kind != thriftTrue && kind != thriftFalse && !t.skip(kind, depth) {
			return false
		}
	}
}
