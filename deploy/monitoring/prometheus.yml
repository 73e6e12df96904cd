# Scrapes one node on this machine. The alerts expect the job to be called `animesh`.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: animesh
    static_configs:
      - targets: ["127.0.0.1:8545"]
    # A node refuses a target with a name in it, such as miner:8545, unless it has that name as --rpc-host.
    # One whose RPC listens beyond loopback needs its token:
    # authorization:
    #   credentials_file: /path/to/rpc.token
