# Written by `microdispatch deploy`.
#
#   docker compose up                            prints the schedule, and leaves out/result.json
#   MICRODISPATCH_LOSS=0.3 docker compose up     the same, with 30% of the messages lost each way
#   MICRODISPATCH_MASKED=1 docker compose up     the coordinator sees only sums

x-container: &container
  image: ${MICRODISPATCH_IMAGE:-microdispatch:0.2.0}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Exit codes 3, 4 and 5 are results, which on-failure would run again and overwrite.
  restart: "no"

x-party: &party
  <<: *container
  pull_policy: never
  user: "${MICRODISPATCH_UID:-10001}:${MICRODISPATCH_UID:-10001}"
  working_dir: /case
  tmpfs: [/tmp]
  depends_on:
    setup: {condition: service_completed_successfully}

# The bind and volume options make Compose pass each path whole, so that it may hold a colon.
x-file: &file {type: bind, read_only: true, bind: {propagation: rprivate}}
x-new-key: &new-key {type: volume, volume: {nocopy: true}}
x-key: &key {<<: *new-key, read_only: true}

services:
  # Makes the keys that are missing, hands the folders to their users, and exits.
  setup:
    <<: *container
    build:
      context: .
      args: [BASE_IMAGE, WHEELS]
    pull_policy: build
    command: [prepare-containers, "${MICRODISPATCH_UID:-10001}"]
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    volumes:
      - {<<: *file, source: "./configs/paper/grid.toml", target: "/case/grid.toml"}
      - {<<: *new-key, source: keys-coordinator, target: "/keys/coordinator"}
      - {<<: *new-key, source: keys-gen1, target: "/keys/gen1"}
      - {<<: *new-key, source: keys-gen2, target: "/keys/gen2"}
      - {<<: *new-key, source: keys-gen3, target: "/keys/gen3"}
      - {<<: *new-key, source: keys-load1, target: "/keys/load1"}
      - {<<: *new-key, source: keys-load2, target: "/keys/load2"}
      - {<<: *new-key, source: keys-load3, target: "/keys/load3"}
      - {<<: *new-key, source: keys-wind, target: "/keys/wind"}
      - ./out:/out

  coordinator:
    <<: *party
    command:
      - coordinator
      - /case/grid.toml
      - --bind=tcp://*:5555
      - --keys=/keys
      - --out=/out
      - --loss=${MICRODISPATCH_LOSS:-0}
      - --delay-ms=${MICRODISPATCH_DELAY_MS:-0}
    environment:
      MICRODISPATCH_MASKED: ${MICRODISPATCH_MASKED:-0}
    # An empty folder covers the LCs' own schedules, which hold their costs.
    tmpfs: [/tmp, /out/agents]
    volumes:
      - {<<: *file, source: "./configs/paper/grid.toml", target: "/case/grid.toml"}
      - {<<: *key, source: keys-coordinator, target: "/keys"}
      - ./out:/out

  "gen1":
    <<: *party
    command: [agent, "/case/gen1.toml", "--connect=tcp://coordinator:5555", --keys=/keys, --out=/out]
    volumes:
      - {<<: *file, source: "./configs/paper/gen1.toml", target: "/case/gen1.toml"}
      - {<<: *key, source: keys-gen1, target: "/keys"}
      - ./out/agents/gen1:/out

  "gen2":
    <<: *party
    command: [agent, "/case/gen2.toml", "--connect=tcp://coordinator:5555", --keys=/keys, --out=/out]
    volumes:
      - {<<: *file, source: "./configs/paper/gen2.toml", target: "/case/gen2.toml"}
      - {<<: *key, source: keys-gen2, target: "/keys"}
      - ./out/agents/gen2:/out

  "gen3":
    <<: *party
    command: [agent, "/case/gen3.toml", "--connect=tcp://coordinator:5555", --keys=/keys, --out=/out]
    volumes:
      - {<<: *file, source: "./configs/paper/gen3.toml", target: "/case/gen3.toml"}
      - {<<: *key, source: keys-gen3, target: "/keys"}
      - ./out/agents/gen3:/out

  "load1":
    <<: *party
    command: [agent, "/case/load1.toml", "--connect=tcp://coordinator:5555", --keys=/keys, --out=/out]
    volumes:
      - {<<: *file, source: "./configs/paper/load1.toml", target: "/case/load1.toml"}
      - {<<: *key, source: keys-load1, target: "/keys"}
      - ./out/agents/load1:/out

  "load2":
    <<: *party
    command: [agent, "/case/load2.toml", "--connect=tcp://coordinator:5555", --keys=/keys, --out=/out]
    volumes:
      - {<<: *file, source: "./configs/paper/load2.toml", target: "/case/load2.toml"}
      - {<<: *key, source: keys-load2, target: "/keys"}
      - ./out/agents/load2:/out

  "load3":
    <<: *party
    command: [agent, "/case/load3.toml", "--connect=tcp://coordinator:5555", --keys=/keys, --out=/out]
    volumes:
      - {<<: *file, source: "./configs/paper/load3.toml", target: "/case/load3.toml"}
      - {<<: *key, source: keys-load3, target: "/keys"}
      - ./out/agents/load3:/out

  "wind":
    <<: *party
    command: [agent, "/case/wind.toml", "--connect=tcp://coordinator:5555", --keys=/keys, --out=/out]
    volumes:
      - {<<: *file, source: "./configs/paper/wind.toml", target: "/case/wind.toml"}
      - {<<: *key, source: keys-wind, target: "/keys"}
      - ./out/agents/wind:/out

networks:
  default: {internal: true}

volumes:
  keys-coordinator:
  keys-gen1:
  keys-gen2:
  keys-gen3:
  keys-load1:
  keys-load2:
  keys-load3:
  keys-wind:
