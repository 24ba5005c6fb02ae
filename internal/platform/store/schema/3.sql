-- How far the streams had come when the database was last written, which ties the two together.
-- Backups leave it out. store/marks.go has the names.
CREATE TABLE IF NOT EXISTS marks {{.OnCluster}} (
    name    String,
    value   UInt64,
    time_ns Int64
) ENGINE = {{.Replacing "value"}}
ORDER BY name
SETTINGS {{.Synced}};

-- Lets billing find the sums that have changed without reading the rest. Older parts get it as they merge.
ALTER TABLE sums {{.OnCluster}} ADD INDEX IF NOT EXISTS versions version TYPE minmax GRANULARITY 8;
