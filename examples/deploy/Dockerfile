# From the repository's root: docker build -f examples/deploy/Dockerfile -t hearth .
FROM node:22-bookworm-slim AS package
WORKDIR /source
COPY . .
RUN npm ci && npm pack --pack-destination /tmp

FROM node:22-bookworm-slim
# Actions use this image's system folders: add the compilers that your builds expect to find there.
RUN apt-get update \
  && apt-get install --yes --no-install-recommends bubblewrap fuse3 ca-certificates skopeo umoci \
  && rm -rf /var/lib/apt/lists/*
COPY --from=package /tmp/hearth-*.tgz /tmp/
RUN npm install --global /tmp/hearth-*.tgz && install --directory --owner node /data
USER node
VOLUME /data
EXPOSE 8980 8981
ENTRYPOINT ["hearth"]
CMD ["--help"]
