# `promtool test rules alerts.test.yml` shows that each of these fires when it should, and only then.
groups:
  - name: animesh
    rules:
      - alert: AnimeshDown
        expr: up{job="animesh"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The node cannot be scraped.
          description: "Read its log. A full or damaged store stops it, and beyond loopback the scrape needs the token."

      - alert: AnimeshNoPeers
        expr: sum by (job, instance) (animesh_peers) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The node has no peers.
          description: "`animesh status` lists each address that it tried, and what came of it."

      - alert: AnimeshNotReady
        expr: animesh_ready == 0 and animesh_sync_active == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The node cannot follow its network.
          description: "`animesh doctor` and /readyz say why."

      - alert: AnimeshHeadStalled
        expr: >-
          time() - animesh_chain_head_timestamp_seconds > 30 * animesh_chain_block_interval_seconds
          and animesh_sync_active == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No block has come for thirty block times.
          description: "Check that someone is mining, and compare the height with another node's."

      - alert: AnimeshSyncStalled
        expr: animesh_sync_active == 1 and changes(animesh_chain_height[5m]) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The node is behind and its height does not move.
          description: "Its peers may all prune. Add one that keeps every block with `animesh peers add`."

      - alert: AnimeshDeepReorganisation
        expr: >-
          increase(animesh_chain_reorg_depth_blocks_count[1h])
          > ignoring (le) increase(animesh_chain_reorg_depth_blocks_bucket{le=~"6(\\.0)?"}[1h])
        labels: {severity: warning}
        annotations:
          summary: The chain dropped more than six blocks.
          description: "The network was split, or someone has most of its hash rate. Check recent payments again."

      - alert: AnimeshPoolFull
        expr: animesh_pool_size_bytes / animesh_pool_capacity_bytes > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The mempool is over 90% full.
          description: "Transactions come faster than blocks take them, and those with low fees are dropped."

      - alert: AnimeshClockOffset
        expr: abs(animesh_clock_offset_seconds) > 20
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The clock differs from the peers' by over 20 seconds.
          description: "Turn on NTP. Blocks from more than 60 seconds ahead are refused."

      - alert: AnimeshDiskFilling
        expr: animesh_disk_free_bytes < 2^30 or predict_linear(animesh_disk_free_bytes[6h], 86400) < 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: The disk has under 1 GiB left, or will fill within a day.
          description: "Make room or prune. A node stops when its disk is full."

      - alert: AnimeshFileDescriptors
        expr: process_open_fds{job="animesh"} / process_max_fds > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 90% of the file descriptors are in use.
          description: "Raise the limit, or accept fewer peers."
