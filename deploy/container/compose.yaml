# The gateway with a broker of its own. Edit config/gateway.toml, then: docker compose up -d

name: jumo-gateway

services:
  gateway:
    build:
      context: ../..
      dockerfile: deploy/container/Containerfile
    image: jumo-gateway
    restart: unless-stopped
    # Time to close a LOGOPRINT's programming mode and to flush the journal.
    stop_grace_period: 60s
    environment:
      TZ: ${TZ:-UTC} # the time that clock/set writes
    devices:
      - ${SERIAL_PORT:-/dev/ttyUSB0}:/dev/ttyUSB0
    group_add:
      - "${DIALOUT_GID:-20}" # the host's: getent group dialout
    ports:
      - "4840:4840"
      - "8080:8080"
    volumes:
      - ./config:/etc/jumo-gateway:ro
      - state:/var/lib/jumo-gateway
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  broker:
    image: docker.io/library/eclipse-mosquitto:2
    restart: unless-stopped
    # It asks for no login, so it is published on this machine alone.
    command: mosquitto -c /mosquitto-no-auth.conf
    ports:
      - "127.0.0.1:1883:1883"

volumes:
  state:
