# The agent in a container, starting its functions beside itself on the same engine:
#   docker compose -f deploy/compose.yaml up --detach
#   export SLIMFN_TOKEN=$(docker compose -f deploy/compose.yaml exec -T agent cat /data/token)
services:
  agent:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        BASE_IMAGE: ${SLIMFN_BASE_IMAGE:-python:3.12-slim}
    image: ${STACK:-slimfn}
    init: true
    restart: unless-stopped
    stop_grace_period: 45s # calls have 30 s to finish, and then the containers are removed
    ports:
      - 127.0.0.1:${SLIMFN_PORT:-8080}:8080
      - 127.0.0.1:${SLIMFN_WS_PORT:-5003}:5003 # workers need the token in /data/worker-token
    environment:
      SLIMFN_SOCKET_VOLUME: ${STACK:-slimfn}-sockets
      SLIMFN_NETWORK: ${STACK:-slimfn} # so that the agent can reach functions that are web servers
      SLIMFN_BASE_IMAGE: ${SLIMFN_BASE_IMAGE:-python:3.12-slim}
    volumes:
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock
      - data:/data
      - sockets:/sockets # each function is given only its own folder of this

# The agent passes these names to the engine, so they must not get the project's prefix.
# Set STACK to run a second agent on the same engine.
volumes:
  data:
    name: ${STACK:-slimfn}-data
  sockets:
    name: ${STACK:-slimfn}-sockets
networks:
  default:
    name: ${STACK:-slimfn}
