# From the root of a clone: docker build -f docker/cuda.Dockerfile -t gpucpd:cuda .
# The extra brings CuPy and the CUDA libraries as wheels, and `docker run --gpus all` the driver.
FROM python:3.12-slim

# 12 or 13, and no newer than the host's driver supports.
ARG CUDA=12

COPY pyproject.toml README.md LICENSE /src/
COPY gpucpd /src/gpucpd
RUN pip install --no-cache-dir "/src[all,cuda${CUDA}]" \
    && useradd --create-home --uid 1000 gpucpd \
    && install --directory --owner gpucpd /data \
    && install --directory --mode 1777 /kernels

# CuPy compiles its kernels on first use. `docker run -v gpucpd-kernels:/kernels` keeps them from
# one container to the next. Both caches are writable also for the user that `--user` names.
VOLUME /kernels
ENV CUPY_CACHE_DIR=/kernels \
    MPLCONFIGDIR=/tmp/matplotlib \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
WORKDIR /data
ENTRYPOINT ["gpucpd"]
CMD ["--help"]
