FROM golang:1.26 AS build
WORKDIR /src
COPY . .
ENV CGO_ENABLED=0 GOWORK=off
RUN go build -o headroom ./cmd/headroom && mkdir data

# This base has the C library that the embedded ClickHouse needs, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /src/headroom /usr/local/bin/headroom
COPY --from=build --chown=nonroot /src/data /var/lib/headroom
ENV HEADROOM_DATA=/var/lib/headroom/data HEADROOM_ENGINE_CACHE=/var/lib/headroom/cache
ENV HEADROOM_LISTEN=0.0.0.0:8080 HEADROOM_NATS_LISTEN=0.0.0.0:4222
VOLUME /var/lib/headroom
EXPOSE 8080 4222
ENTRYPOINT ["headroom"]
CMD ["up"]
