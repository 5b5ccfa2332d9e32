# Two ways to the same image; up.sh chooses.
#   --target prebuilt     from a folder that holds a static `assent` and an empty `data`
#   --target from-source  from the repository, built by the `rust` image
# `prebuilt` comes first, since the classic builder runs every stage before its target.
ARG RUST_IMAGE=rust:1-bookworm

FROM scratch AS base
ENV PATH=/bin \
    ASSENT_CONFIG=/etc/assent/cluster.toml \
    ASSENT_LISTEN=0.0.0.0:7400 \
    ASSENT_DATA_DIR=/data \
    ASSENT_HISTORY=/data/history.jsonl
USER 65532:65532
HEALTHCHECK --interval=2s --timeout=10s --start-period=30s CMD ["assent", "health"]
ENTRYPOINT ["assent"]

FROM base AS prebuilt
# A new volume takes its owner from this folder.
COPY --chown=65532:65532 data /data
COPY assent /bin/assent

FROM ${RUST_IMAGE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends protobuf-compiler libprotobuf-dev
WORKDIR /source
COPY . .
RUN mkdir -p /image/data && cp "$(deploy/build-static.sh)" /image/assent

FROM base AS from-source
COPY --from=build --chown=65532:65532 /image/data /data
COPY --from=build /image/assent /bin/assent
