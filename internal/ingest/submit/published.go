package submit

import (
	"bytes"
	"fmt"

	"github.com/headroom-metering/headroom/internal/core/usage"
	"github.com/headroom-metering/headroom/internal/ingest/files"
	"github.com/headroom-metering/headroom/internal/platform/store"
)

// ReadPublished visits the records of a message that any NATS client may have
// sent, in protobuf or JSON. An error means that the rest of it is unreadable.
func ReadPublished(data []byte, visit func(index int, record *usage.Record, err error)) error {
	// Protobuf starts with 0x0A, a newline, so the first byte alone doesn't tell.
	count, err := usage.CountBatch(data)
	if count >= store.MaxIndex {
		return errTooMany
	}
	if err == nil {
		return usage.ReadBatch(data, visit)
	}
	if text := bytes.TrimLeft(data, " \t\r\n\ufeff"); len(text) == 0 || text[0] != '[' && text[0] != '{' {
		return fmt.Errorf("the message is not JSON, and %w", err)
	}
	return files.ReadJSON(data, func(row files.Row) error {
		if row.Index >= store.MaxIndex {
			return errTooMany
		}
		visit(row.Index, &row.Record, row.Err)
		return nil
	})
}

var errTooMany = fmt.Errorf("a message may hold at most %d records", store.MaxIndex)

// Address fills in a record's cloud and account from its subject, where it has
// none. It refuses another cloud: the subject is what a token's scope limits.
func Address(record *usage.Record, cloud, account string) error {
	if record.Account == "" {
		record.Account = account
	}
	if record.Cloud == "" {
		record.Cloud = cloud
	}
	if record.Cloud != cloud {
		return fmt.Errorf("cloud %q is not the subject's cloud, %q", record.Cloud, cloud)
	}
	return nil
}
