# Both images must be the same Debian release, since the package is built for the DPDK that it has.
ARG BUILD_IMAGE=rust:1-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY Cargo.toml .
COPY scripts/setup scripts/
RUN scripts/setup package
COPY . .
RUN cp "$(scripts/package)" /hopguard.deb

FROM ${RUNTIME_IMAGE}
# For physical NICs, add their drivers, such as librte-net-ice23 (ice25 on Debian 13), or all with librte-meta-net.
ARG DRIVERS=
COPY --from=build /hopguard.deb /tmp/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends /tmp/hopguard.deb ${DRIVERS} \
    && rm -rf /tmp/hopguard.deb /var/lib/apt/lists/*
ENTRYPOINT ["hopguard"]
CMD ["demo"]
