-- Both tables can be made again from the streams, and backups leave them out.

-- Each document as the event at `position` of the invoices' stream left it, for lists that cross accounts.
CREATE TABLE IF NOT EXISTS invoice_index {{.OnCluster}} (
    account  String,
    number   UInt32,
    position UInt64,
    status   LowCardinality(String),
    document String CODEC(ZSTD(1))
) ENGINE = {{.Replacing "position"}}
ORDER BY (account, number)
SETTINGS {{.Synced}}, index_granularity = 256;

-- What billing remembers of each account, so that a start reads no ledger.
-- The row with no account says how far it has read the news of that partition.
CREATE TABLE IF NOT EXISTS billing_hints {{.OnCluster}} (
    partition UInt16,
    account   String,
    hint      String CODEC(ZSTD(1))
) ENGINE = {{.Replacing ""}}
ORDER BY (partition, account)
SETTINGS {{.Synced}};
