# From the repository's root: docker build -f deploy/Dockerfile -t cacheadvisor .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /image/usr/local/bin/ ./cmd/... && mkdir /store

# The programs are static and carry their own time zones.
FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /store /store
COPY --from=build --chown=65532:65532 /store /tmp
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["advisor", "--help"]
