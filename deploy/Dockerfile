# The agent as an image. Build it from the repository's root:
#   docker build -f deploy/Dockerfile -t slimfn .
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

COPY pyproject.toml README.md LICENSE /src/
COPY agent /src/agent
COPY fdk /src/fdk
COPY slimfaas_client /src/slimfaas_client
RUN python3 -m pip install --no-cache-dir '/src[kubernetes,postgres]' && rm -r /src

ENV SLIMFN_HOST=0.0.0.0 SLIMFN_DATA_DIR=/data SLIMFN_SOCKET_DIR=/sockets SLIMFN_RUNTIME=docker
EXPOSE 8080 5003
HEALTHCHECK --interval=10s CMD ["python3", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/health')"]
ENTRYPOINT ["slimfn"]
CMD ["serve"]
