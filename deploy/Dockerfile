# From the repository's root: docker build -f deploy/Dockerfile -t cacheadvisor .
ARG GO_IMAGE=golang:1.26
ARG BASE_IMAGE=scratch

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags='-s -w' -o /image/usr/local/bin/ ./cmd/... && mkdir /empty

# The programs are static and carry their own time zones, so they need no base.
FROM ${BASE_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /empty /store
COPY --from=build --chown=65532:65532 /empty /tmp
ENV PATH=/usr/local/bin:/usr/bin:/bin
USER 65532:65532
CMD ["advisor", "--help"]
