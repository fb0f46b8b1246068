# From the root of a clone: docker build -f docker/cpu.Dockerfile -t gpucpd:cpu .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /src/
COPY gpucpd /src/gpucpd
RUN pip install --no-cache-dir "/src[all]" \
    && useradd --create-home --uid 1000 gpucpd \
    && install --directory --owner gpucpd /data

# A cache under /tmp is writable also for the user that `docker run --user` names.
ENV MPLCONFIGDIR=/tmp/matplotlib
USER 1000
WORKDIR /data
ENTRYPOINT ["gpucpd"]
CMD ["--help"]
