# A devnet: one miner, and three nodes that join through it and then find one another.
#
#   docker compose --file deploy/docker/compose.yaml up --build
name: animesh

x-node: &node
  image: animesh:0.1.1
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  mem_limit: 1g
  stop_grace_period: 10s

x-settings: &settings
  ANIMESH_NETWORK: devnet
  ANIMESH_MDNS: "false"
  # For the other containers, such as a Prometheus. Beyond loopback all but the probes need the token.
  ANIMESH_RPC_LISTEN: 0.0.0.0:8545

services:
  miner:
    <<: *node
    # Only this service builds the image: two builds of one tag collide.
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    pull_policy: build
    environment:
      <<: *settings
      ANIMESH_MINE: "true"
      ANIMESH_RPC_HOST: miner,animesh-miner-1
    # To this machine alone.
    ports:
      - 127.0.0.1:8545:8545
      - 127.0.0.1:30334:30334/udp
    volumes:
      - miner:/data

  # Each replica has the anonymous volume that the image declares, and so a key of its own.
  node:
    <<: *node
    pull_policy: never
    deploy:
      replicas: 3
    environment:
      <<: *settings
      ANIMESH_RPC_HOST: node,animesh-node-1,animesh-node-2,animesh-node-3
      ANIMESH_SEEDS: /dns4/miner/udp/30334/quic-v1
    depends_on:
      miner:
        condition: service_healthy

volumes:
  miner:
