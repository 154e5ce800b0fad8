# Untested: no image has been built from this file. From the root of the checkout:
#   docker build -f deploy/Dockerfile -t ticklane .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10001 ticklane && install -d -o ticklane /data
COPY --from=build /out/bin/ticklane /usr/local/bin/
USER ticklane
VOLUME /data
# Beyond loopback, it starts only with TICKLANE_TOKEN.
ENV TICKLANE_DATA=/data TICKLANE_LISTEN=0.0.0.0:19530
EXPOSE 19530
ENTRYPOINT ["ticklane"]
CMD ["run"]
