# Every series is given twice: for a healthy node, and for a sick one. Only the sick one may raise the alert.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="animesh", instance="healthy"}', values: "1x30"}
      - {series: 'up{job="animesh", instance="sick"}', values: "0x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshDown", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'animesh_peers{job="animesh", instance="healthy"}', values: "3x30"}
      - {series: 'animesh_peers{job="animesh", instance="sick"}', values: "0x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshNoPeers", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'animesh_ready{job="animesh", instance="healthy"}', values: "0x30"}
      - {series: 'animesh_ready{job="animesh", instance="sick"}', values: "0x30"}
      - {series: 'animesh_sync_active{job="animesh", instance="healthy"}', values: "1x30"}
      - {series: 'animesh_sync_active{job="animesh", instance="sick"}', values: "0x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshNotReady", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'animesh_chain_head_timestamp_seconds{job="animesh", instance="healthy"}', values: "0+60x30"}
      - {series: 'animesh_chain_head_timestamp_seconds{job="animesh", instance="sick"}', values: "0x30"}
      - {series: 'animesh_chain_block_interval_seconds{job="animesh", instance="healthy"}', values: "2x30"}
      - {series: 'animesh_chain_block_interval_seconds{job="animesh", instance="sick"}', values: "2x30"}
      - {series: 'animesh_sync_active{job="animesh", instance="healthy"}', values: "0x30"}
      - {series: 'animesh_sync_active{job="animesh", instance="sick"}', values: "0x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshHeadStalled", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'animesh_sync_active{job="animesh", instance="healthy"}', values: "1x30"}
      - {series: 'animesh_sync_active{job="animesh", instance="sick"}', values: "1x30"}
      - {series: 'animesh_chain_height{job="animesh", instance="healthy"}', values: "0+500x30"}
      - {series: 'animesh_chain_height{job="animesh", instance="sick"}', values: "7x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshSyncStalled", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'animesh_chain_reorg_depth_blocks_count{job="animesh", instance="healthy"}', values: "0+1x30"}
      - {series: 'animesh_chain_reorg_depth_blocks_count{job="animesh", instance="sick"}', values: "0+1x30"}
      - {series: 'animesh_chain_reorg_depth_blocks_bucket{job="animesh", instance="healthy", le="6.0"}', values: "0+1x30"}
      - {series: 'animesh_chain_reorg_depth_blocks_bucket{job="animesh", instance="sick", le="6.0"}', values: "0x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshDeepReorganisation", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'animesh_pool_size_bytes{job="animesh", instance="healthy"}', values: "50x30"}
      - {series: 'animesh_pool_size_bytes{job="animesh", instance="sick"}', values: "95x30"}
      - {series: 'animesh_pool_capacity_bytes{job="animesh", instance="healthy"}', values: "100x30"}
      - {series: 'animesh_pool_capacity_bytes{job="animesh", instance="sick"}', values: "100x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshPoolFull", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'animesh_clock_offset_seconds{job="animesh", instance="healthy"}', values: "1x30"}
      - {series: 'animesh_clock_offset_seconds{job="animesh", instance="sick"}', values: "-30x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshClockOffset", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'animesh_disk_free_bytes{job="animesh", instance="healthy"}', values: "9e10x30"}
      - {series: 'animesh_disk_free_bytes{job="animesh", instance="sick"}', values: "9e10-1e9x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshDiskFilling", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - {series: 'process_open_fds{job="animesh", instance="healthy"}', values: "50x30"}
      - {series: 'process_open_fds{job="animesh", instance="sick"}', values: "1000x30"}
      - {series: 'process_max_fds{job="animesh", instance="healthy"}', values: "1024x30"}
      - {series: 'process_max_fds{job="animesh", instance="sick"}', values: "1024x30"}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="AnimeshFileDescriptors", alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{instance="sick"}', value: 1}]
