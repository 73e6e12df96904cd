# From the repository's root: docker build --file deploy/docker/Dockerfile --tag animesh .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo install --locked --path node --root /out
RUN mkdir /out/data

# The C library and the root certificates, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /out/bin/animesh /usr/local/bin/animesh
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
ENV ANIMESH_DATA_DIR=/data/node
VOLUME /data
EXPOSE 30333/tcp 30334/udp 30335/tcp
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["animesh", "status"]
ENTRYPOINT ["animesh"]
CMD ["run"]
