package chserver

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"html"
	"os"
	"path/filepath"
)

const (
	configFile = "config.xml"
	usersFile  = "users.xml"
	dataDir    = "data"
	userName   = "headroom"
)

// serverConfig shrinks the caches and merge pools, which a meter's few narrow tables
// hardly use. That gives a small process that starts fast.
const serverConfig = `<clickhouse>
  <listen_host>%s</listen_host>
  <tcp_port>%s</tcp_port>
  <users_config>%s</users_config>
  <timezone>UTC</timezone>
  <mark_cache_size>16777216</mark_cache_size>
  <index_mark_cache_size>4194304</index_mark_cache_size>
  <primary_index_cache_size>16777216</primary_index_cache_size>
  <uncompressed_cache_size>0</uncompressed_cache_size>
  <index_uncompressed_cache_size>0</index_uncompressed_cache_size>
  <query_condition_cache_size>4194304</query_condition_cache_size>
  <compiled_expression_cache_size>4194304</compiled_expression_cache_size>
  <mmap_cache_size>0</mmap_cache_size>
  <memory_worker_period_ms>500</memory_worker_period_ms>
  <background_pool_size>2</background_pool_size>
  <background_merges_mutations_concurrency_ratio>2</background_merges_mutations_concurrency_ratio>
  <background_schedule_pool_size>4</background_schedule_pool_size>
  <background_common_pool_size>2</background_common_pool_size>
  <background_move_pool_size>1</background_move_pool_size>
  <background_fetches_pool_size>1</background_fetches_pool_size>
  <max_thread_pool_free_size>32</max_thread_pool_free_size>
  <merges_mutations_memory_usage_soft_limit>201326592</merges_mutations_memory_usage_soft_limit>
  <merge_tree>
    <merge_max_block_size>4096</merge_max_block_size>
    <max_parts_to_merge_at_once>24</max_parts_to_merge_at_once>
    <number_of_free_entries_in_pool_to_lower_max_size_of_merge>1` +
	`</number_of_free_entries_in_pool_to_lower_max_size_of_merge>
    <number_of_free_entries_in_pool_to_execute_mutation>1</number_of_free_entries_in_pool_to_execute_mutation>
    <number_of_free_entries_in_pool_to_execute_optimize_entire_partition>1` +
	`</number_of_free_entries_in_pool_to_execute_optimize_entire_partition>
  </merge_tree>
</clickhouse>
`

// usersConfig must allow the user "default" with no password: `clickhouse local` logs in as
// that user to open the port, and never reloads its users. To keep others out, "default" is
// limited to one session and one query, and the child occupies both for as long as it runs.
const usersConfig = `<clickhouse>
  <profiles>
    <default/>
    <listener>
      <max_sessions_for_user>1</max_sessions_for_user>
      <max_concurrent_queries_for_user>1</max_concurrent_queries_for_user>
      <constraints><max_concurrent_queries_for_user><readonly/></max_concurrent_queries_for_user></constraints>
    </listener>
    <headroom>
      <max_threads>2</max_threads>
      <max_block_size>16384</max_block_size>
      <max_bytes_before_external_sort>134217728</max_bytes_before_external_sort>
      <max_bytes_before_external_group_by>134217728</max_bytes_before_external_group_by>
      <compile_expressions>0</compile_expressions>
      <compile_aggregate_expressions>0</compile_aggregate_expressions>
      <compile_sort_description>0</compile_sort_description>
    </headroom>
  </profiles>
  <quotas><default/></quotas>
  <users>
    <default>
      <password></password>
      <networks><ip>127.0.0.1</ip><ip>::1</ip></networks>
      <profile>listener</profile>
      <grants><query>GRANT SYSTEM LISTEN ON *.*</query></grants>
    </default>
    <headroom>
      <password_sha256_hex>%x</password_sha256_hex>
      <networks><ip>::/0</ip></networks>
      <profile>headroom</profile>
    </headroom>
  </users>
</clickhouse>
`

func writeConfig(dir, host, port, password string) error {
	users := filepath.Join(dir, usersFile)
	server := fmt.Sprintf(serverConfig, html.EscapeString(host), port, html.EscapeString(users))
	return errors.Join(os.WriteFile(filepath.Join(dir, configFile), []byte(server), 0o600),
		os.WriteFile(users, fmt.Appendf(nil, usersConfig, sha256.Sum256([]byte(password))), 0o600))
}
