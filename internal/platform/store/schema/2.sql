-- A record that a correction brought keeps the position at which it was staged, but counts
-- only from the position of the message that committed it. Any other record has 0 here.
ALTER TABLE records {{.OnCluster}} ADD COLUMN IF NOT EXISTS committed_at UInt64 DEFAULT 0;
ALTER TABLE work_records {{.OnCluster}} ADD COLUMN IF NOT EXISTS committed_at UInt64 DEFAULT 0;

-- The records of corrections, until they are committed. Nothing here counts, and backups leave it out.
CREATE TABLE IF NOT EXISTS staged {{.OnCluster}} (
    correction  LowCardinality(String),
    arrived     Date32,
    partition   UInt16,
    digest      UInt128 COMMENT 'that of its id, or its position if it has none',
    account     LowCardinality(String),
    resource    LowCardinality(String),
    time        DateTime64(3, 'UTC'),
    position    UInt64,
    end         DateTime64(3, 'UTC'),
    cloud       LowCardinality(String),
    user        LowCardinality(String),
    instance    String,
    quantity    Decimal(38, 12),
    id          String,
    source      LowCardinality(String),
    work        String,
    work_closed Bool,
    backfill    Bool,
    attributes  Map(String, String)
) ENGINE = {{.Plain}}
PARTITION BY arrived
ORDER BY (correction, position)
SETTINGS {{.Synced}};
