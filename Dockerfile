# Both of Lanyard's programs, on a base with a C library and little else. Nothing here depends on the architecture, so
# it builds for linux/amd64 and linux/arm64 alike. The base's glibc must be no older than the builder's.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
ARG BASE_IMAGE=gcr.io/distroless/cc-debian12:nonroot

FROM ${BUILD_IMAGE} AS compile
WORKDIR /src
COPY . .
RUN cargo build --locked --release --package lanyard-sidecar --package lanyard-operator \
    && mkdir /out \
    && mv target/release/lanyard-sidecar target/release/lanyard-operator /out \
    && rm -r target

# To package programs that are already built, pass --build-context programs=FOLDER.
FROM scratch AS programs
COPY --from=compile /out/ /

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title=lanyard org.opencontainers.image.licenses=Apache-2.0
COPY --from=programs /lanyard-sidecar /lanyard-operator /usr/local/bin/
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["lanyard-sidecar", "--help"]
