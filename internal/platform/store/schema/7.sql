-- Tells a retry from another record under the same id. It is 0 where the quantity is not known.
ALTER TABLE ids {{.OnCluster}} ADD COLUMN IF NOT EXISTS checksum UInt32 DEFAULT 0 CODEC(LZ4);

-- The records that were dropped for a repeated id, and had another quantity than the one at `first_position`.
-- They only feed a warning, so backups leave them out.
CREATE TABLE IF NOT EXISTS conflicts {{.OnCluster}} (
    account        LowCardinality(String),
    resource       LowCardinality(String),
    time           DateTime64(3, 'UTC'),
    position       UInt64,
    first_position UInt64,
    id             String CODEC(LZ4),
    quantity       Decimal(38, 12) CODEC(LZ4),
    arrived        Date DEFAULT today()
) ENGINE = {{.Replacing ""}}
PARTITION BY arrived
ORDER BY (account, resource, position)
TTL arrived + INTERVAL 35 DAY
SETTINGS {{.Synced}}, ttl_only_drop_parts = 1;
