# Build from the project's root:  docker build -f docker/Dockerfile -t beehive .
# For a binary made by scripts/build-static, add:  --target prebuilt

FROM scratch AS base
# Copying any file makes a folder, so that a new volume mounted there belongs to the user.
COPY --chown=65532:65532 docker/bin/.gitignore /data/.keep
COPY --chown=65532:65532 docker/bin/.gitignore /secret/.keep
USER 65532:65532
ENV PATH=/bin BEEHIVE_DATA_DIR=/data BEEHIVE_LISTEN=0.0.0.0:53 BEEHIVE_ADMIN=0.0.0.0:5380
EXPOSE 53/udp 53/tcp 5301/udp 5380/tcp
HEALTHCHECK --interval=5s --timeout=3s --start-period=30s CMD ["/bin/beehive", "health"]
ENTRYPOINT ["/bin/beehive"]
CMD ["serve"]

# Before the stage that needs a registry, since Docker's classic builder runs every stage up to its target.
FROM base AS prebuilt
COPY docker/bin/ /bin/

FROM rust:1-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY scripts/build-static scripts/
COPY src src
RUN scripts/build-static

FROM base AS release
COPY --from=build /source/docker/bin/beehive /bin/
