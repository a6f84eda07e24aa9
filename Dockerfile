# docker build -t spillway --build-arg VERSION="$(git describe --tags --always)" .
# docker run -v spillway:/data -p 127.0.0.1:8086:8086 -p 127.0.0.1:8088:8088 spillway serve --insecure

FROM golang:1.26.8 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.release=${VERSION}" -o /out/spillway ./cmd/spillway \
 && mkdir -p /out/dirs/data /out/dirs/segments /out/dirs/tmp

FROM scratch
# For a segment store in S3.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
# A new volume takes its owner from the directory that it is mounted on.
COPY --from=build --chown=65532:65532 /out/dirs/ /
COPY --from=build /out/spillway /usr/local/bin/spillway
USER 65532:65532
# These reach beyond the container, so serve needs --certs and --tokens, or else --insecure.
ENV SPILLWAY_DATA=/data SPILLWAY_LISTEN=0.0.0.0:8086 SPILLWAY_HTTP=0.0.0.0:8088
VOLUME /data
EXPOSE 8086 8087 8088
ENTRYPOINT ["spillway"]
CMD ["serve"]
